"""This package measures how far features are from their kernel, and compares methods."""
