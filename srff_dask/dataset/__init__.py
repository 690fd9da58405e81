"""A source read through an encoding, with its columns in their roles: features, targets, kept."""
