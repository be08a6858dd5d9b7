"""Dynamic programming on a grid: `dp`."""
