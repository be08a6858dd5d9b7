"""A filter in use: one row as a compiled routine, for `Filter.update` and for export, and its checkpoints."""
