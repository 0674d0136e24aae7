"""Files in and out. Formats, and the LPS frame of ITK, live only here."""
