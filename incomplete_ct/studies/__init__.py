"""Questions about the data as a whole, and simulation."""
