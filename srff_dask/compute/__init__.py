"""The numeric hot paths, on arrays in memory."""
