"""The baseline table of a paper."""
