"""Filters whose belief is a cloud of simulated states."""
