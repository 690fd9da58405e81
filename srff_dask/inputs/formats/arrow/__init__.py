"""Files of typed columns, read through Arrow: Parquet, Feather and Delta."""
