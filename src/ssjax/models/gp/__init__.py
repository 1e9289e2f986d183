"""Gaussian processes in state-space form, and factor analysis on them."""
