"""Planned trajectories with time-varying feedback: `ilqg` and `mpc`."""
