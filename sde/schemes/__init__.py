"""The schemes, the choice of their steps, and the loop that advances a path."""
