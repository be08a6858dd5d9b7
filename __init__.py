"""Nonlinear filtering and stochastic control. See the packages `sde`, `filtering`, `control` and `files`."""

__version__ = "0.1.0"
