"""The mixture filter: particles that carry Gaussians."""
