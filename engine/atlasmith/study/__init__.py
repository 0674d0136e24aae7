"""What the user decided, and the folder that keeps it."""
