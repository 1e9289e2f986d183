"""Filtering and smoothing counts, through Gaussian approximations of their likelihood."""
