"""The loops over time: filtering, smoothing, sampling, forecasting and batches."""
