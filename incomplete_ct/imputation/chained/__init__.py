"""Chained equations (van Buuren 2018, chapter 4)."""
