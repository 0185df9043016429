"""Functions that run estimators: description, comparison, sensitivity and simulation."""
