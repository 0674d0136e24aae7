"""What is added to the window: exploring the map, and asking questions of the study."""
