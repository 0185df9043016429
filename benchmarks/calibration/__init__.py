"""Whether 5% tests reject 5% of true nulls, and 95% intervals cover 95% of the time."""
