"""One row at a time, as one compiled routine: for `Filter.update`, and for export."""
