"""The tuning of nodes and weights to a kernel, on a sample of the rows."""
