"""The front ends of Atlasmith: the command line and the window."""
