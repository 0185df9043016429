"""From frames, labels and formulas to counts of patterns."""
