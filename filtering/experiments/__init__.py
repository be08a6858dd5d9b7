"""Simulated logs, and Monte Carlo studies of a filter."""
