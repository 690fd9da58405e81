"""The compiled loops and the other hot paths, which work on arrays in memory."""
