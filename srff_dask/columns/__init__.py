"""The kinds of column in a raw table: how each is recognised, fitted, encoded and described."""
