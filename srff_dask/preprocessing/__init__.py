"""From raw cells to numbers: how each kind of column is recognised, fitted and encoded."""
