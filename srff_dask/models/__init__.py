"""Linear models on the features, from one pass over the rows."""
