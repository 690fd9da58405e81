"""This package reads a source through an encoding, as features, targets and kept columns."""
