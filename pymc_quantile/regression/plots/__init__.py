"""The plots of a fitted regression, as plain functions of a `Fit`. The result calls these."""
