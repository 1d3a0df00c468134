"""What every method of regression returns: draws of the response's law at any row."""
