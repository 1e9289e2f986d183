"""The Kalman filter and its variants, each with its smoother."""
