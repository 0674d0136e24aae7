"""The one place to ask how groups differ."""
