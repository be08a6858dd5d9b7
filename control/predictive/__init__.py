"""Model-predictive control: a trajectory that is planned again at every call."""
