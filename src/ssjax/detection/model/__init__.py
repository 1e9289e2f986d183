"""Choosing and fitting the structural model that both detectors start from."""
