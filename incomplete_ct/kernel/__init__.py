"""What knows no statistics: arrays, linear algebra, arguments, findings, limits and progress."""
