"""Every default test and interval, on large, skewed, stratified, wide and clustered samples."""
