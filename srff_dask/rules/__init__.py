"""This package defines the rule, which is built, tuned to a kernel, or learned from a target."""
