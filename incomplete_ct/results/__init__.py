"""What every estimator shares and returns: `Fit`, `Results`, `Estimates`, summaries and plots."""
