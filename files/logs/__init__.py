"""Read logs as people, loggers and instruments save them."""
