"""MCMC kernels and maximum likelihood."""
