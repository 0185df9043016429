"""The methods that draw imputations, and what they share."""
