"""`RepeatedOutcome`: an outcome at several visits, with dropout."""
