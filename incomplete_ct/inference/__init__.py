"""Measures and tests, each written once against a description of uncertainty."""
