"""Reads the pattern of a model's Jacobian from its program."""
