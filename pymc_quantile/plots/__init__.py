"""Plots with bands. Matplotlib is imported only when one is drawn."""
