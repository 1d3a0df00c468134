"""The robust method with groups and curves: effects that have a prior, at all levels at once."""
