"""Trials with repeated visits: bias and coverage under each rule, and speed."""
