"""What a fitted regression answers, as plain functions of a `Fit`. The result calls these."""
