"""Measurements of the library. Run one from the top of the checkout: python -m benchmarks.NAME."""
