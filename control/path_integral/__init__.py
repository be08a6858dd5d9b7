"""Model-predictive path-integral control: `mppi`."""
