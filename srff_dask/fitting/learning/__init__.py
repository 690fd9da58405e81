"""Length scales and nodes learned from a target."""
