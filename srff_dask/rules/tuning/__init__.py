"""Nodes and weights tuned to a kernel."""
