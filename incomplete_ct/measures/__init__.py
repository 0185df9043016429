"""The measures and the tests of a small table, which serve every estimator."""
