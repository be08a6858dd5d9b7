"""Simulation of many paths, and its results."""
