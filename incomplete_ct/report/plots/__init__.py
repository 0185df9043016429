"""Pictures, one kind to a module."""
