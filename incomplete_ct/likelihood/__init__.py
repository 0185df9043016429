"""The likelihood of an incomplete table, on arrays alone: its models, maximum and information."""
