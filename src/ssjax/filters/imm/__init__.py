"""The interacting multiple model filter, and its smoother."""
