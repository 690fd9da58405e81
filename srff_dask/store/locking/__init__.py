"""Keeping runs apart: by the kernel's lock where there is one, else by a lease."""
