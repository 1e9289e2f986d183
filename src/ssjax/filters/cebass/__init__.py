"""CE-BASS: a mixture of Kalman filters over additive and innovative anomalies.

The method is that of Fisch, Eckley and Fearnhead (2020). Start with `step.py`, which is their
algorithm 2. An anomaly belongs to a *component*: one of the p channels, where it is additive, or
one of the model's k shocks, where it is innovative. Components are numbered channels first.
"""
