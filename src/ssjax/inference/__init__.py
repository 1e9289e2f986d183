"""The drivers: filtering, smoothing, forecasting, simulating and batches, for any method."""
