"""An outcome at repeated visits, with dropout."""
