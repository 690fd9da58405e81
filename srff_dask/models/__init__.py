"""This package fits, applies and explains linear models on the features."""
