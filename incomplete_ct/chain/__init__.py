"""The chain of regressions, which completes rows where a joint table cannot."""
