"""The linear-quadratic regulator: `lqr`."""
