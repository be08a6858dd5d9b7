"""A filter and a controller as C."""
