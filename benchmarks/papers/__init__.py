"""The simulations of the source papers, run again and set beside the published figures."""
