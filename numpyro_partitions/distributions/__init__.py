"""NumPyro distributions over partitions and other discrete structures."""
