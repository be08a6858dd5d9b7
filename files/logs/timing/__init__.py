"""The clock of a log."""
