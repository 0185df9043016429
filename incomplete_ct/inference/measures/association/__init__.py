"""Measures of association and agreement in a two-way table."""
