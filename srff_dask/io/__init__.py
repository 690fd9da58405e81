"""This package reads files and objects as raw blocks of cells, and handles paths and URLs."""
