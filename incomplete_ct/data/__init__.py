"""From frames, labels, formulas and designs to a frozen `Dataset`."""
