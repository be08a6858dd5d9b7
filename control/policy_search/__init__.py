"""Policy search by pathwise gradients: `gradient`."""
