"""The feature store: its layout, its records and its chunks. It knows no scheduler."""
