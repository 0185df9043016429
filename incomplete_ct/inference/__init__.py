"""An estimated table with its uncertainty, from which estimates and statistics are made."""
