"""Detection: the detector, its events, control charts and metrics."""
