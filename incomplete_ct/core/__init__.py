"""Numerical work on arrays: no labels, and a leading batch axis wherever it helps."""
