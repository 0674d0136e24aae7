"""From folders and tables to subjects."""
