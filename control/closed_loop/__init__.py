"""Plant, sensors, filter and controller, run together."""
