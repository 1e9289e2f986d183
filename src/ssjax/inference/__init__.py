"""The loops over time: filtering, smoothing, sampling, forecasting and batches."""

# Each of these registers a method's own smoother.
from ssjax.inference import anomalies, linearized_smoothing, rbpf_smoothing  # noqa: F401
