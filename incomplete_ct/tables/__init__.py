"""The estimators of one joint table."""
