"""Public test sets, and their download."""
