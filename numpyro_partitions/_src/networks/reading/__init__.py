"""Networks from tables and from NetworkX, as the arguments of `Networks`."""
