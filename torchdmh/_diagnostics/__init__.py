"""Everything that judges a run, and when it is due."""
