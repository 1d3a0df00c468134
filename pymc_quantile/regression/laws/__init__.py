"""What every method of regression returns: draws of the response's distribution at any row."""
