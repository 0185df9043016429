"""The estimators, which differ in how they get a table and how they describe its uncertainty."""
