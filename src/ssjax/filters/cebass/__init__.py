"""CE-BASS: a mixture of Kalman filters over additive and innovative anomalies."""
