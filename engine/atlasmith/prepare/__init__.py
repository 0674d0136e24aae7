"""From an image as the scanner left it to a scan that can be registered."""
