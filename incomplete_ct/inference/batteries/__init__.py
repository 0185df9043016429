"""The tests of independence and of nested models that are valid for each kind of estimate."""
