"""Survey designs: as the user declares them, as read from rows, and as totals by pattern."""
