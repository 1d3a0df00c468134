"""A sample of values: its sorted bins, its rounding, and the seed that it gives."""
