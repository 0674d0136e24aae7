"""One slicer and one set of colour maps, for pages, figures and the window."""
