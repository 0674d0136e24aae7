"""The study folder: its state, its cache, and the pipeline that fills it."""
