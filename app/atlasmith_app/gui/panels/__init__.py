"""The views around the plot and the viewer: editors, table, cards, header and status."""
