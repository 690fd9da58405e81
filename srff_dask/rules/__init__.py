"""The rule, and the ways to get one: built, tuned to a kernel, or learned from a target."""
