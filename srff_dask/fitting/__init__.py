"""Rules chosen and tuned for a sample of the data."""
