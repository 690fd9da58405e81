"""Whether two inputs come from one population: the maximum mean discrepancy and its test."""
