"""How one person's brain changed between two visits."""
