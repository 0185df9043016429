"""Estimates and valid tests for contingency tables with missing categories."""

__version__ = "0.1.0"
