"""An outcome at several visits: reading it by subject, and handing the rows back."""
