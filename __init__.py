"""Nonlinear filtering and stochastic control. See the packages `sde`, `filtering`, `control` and `files`."""

__version__ = "0.2.0"
