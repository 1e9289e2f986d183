"""The loops over time: filtering, smoothing, sampling, forecasting and batches."""

# Each of these registers a method's own smoother.
from ssjax.inference import (  # noqa: F401
    anomalies,
    linearized_smoothing,
    rbpf_smoothing,
    square_root_smoothing,
)
