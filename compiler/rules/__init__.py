"""The rules, one family a file. Importing this package fills the table."""

from odesens.compiler.rules import control, elementwise, foreign, indexing, matrices, reductions, shapes

__all__ = ["control", "elementwise", "foreign", "indexing", "matrices", "reductions", "shapes"]
