"""This package fits a rule's scales, embeddings and nodes to a target, on a sample in memory."""
