"""Sampling designs: how the rows were drawn, and how their sums vary between samples."""
