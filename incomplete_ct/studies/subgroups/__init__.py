"""An effect within subgroups: its estimation, and its report."""
