"""The icon, the themes and the report template."""
