"""Files and array types, turned into one row-chunked array."""
