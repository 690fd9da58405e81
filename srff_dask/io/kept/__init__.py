"""Columns that are copied beside the features or predictions, exactly: ids and labels."""
