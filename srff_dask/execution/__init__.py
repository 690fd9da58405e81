"""This package builds task graphs, and runs them on threads or on a cluster."""
