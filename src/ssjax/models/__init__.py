"""Models: how the data arise."""
