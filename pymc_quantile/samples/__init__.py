"""A sample of values or intervals: its sorted bins, its rounding, and the seed that it gives."""
