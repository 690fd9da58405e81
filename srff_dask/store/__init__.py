"""This package holds the feature store's layout, records and chunks. It knows no scheduler."""
