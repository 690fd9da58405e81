"""This package recognises and fits each kind of column, and encodes its cells as numbers."""
