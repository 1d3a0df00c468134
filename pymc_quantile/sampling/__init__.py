"""Compiled moves, reading the graph of a model, and the step method."""
