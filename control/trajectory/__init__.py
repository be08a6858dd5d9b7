"""Planned trajectories with time-varying feedback: `ilqg`, and the search that other designers build on."""
