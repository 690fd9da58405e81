"""This package tunes nodes and weights to a kernel, on a sample of the rows."""
