"""The posterior of one distribution: its functionals, comparisons and plots."""
