"""An outcome over visits: its regressions, and what follows dropout."""
