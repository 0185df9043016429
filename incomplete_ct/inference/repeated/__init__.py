"""The table of a repeated outcome, its tests, and its completed rows."""
