"""This package holds the compiled loops and other hot paths, which work on arrays in memory."""
