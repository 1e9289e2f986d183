"""The online, or causal, detector, which scores each row from the rows before it.

A row passes through `forecaster` (its forecast error), `frozen` (its distance from training),
`signals` and `statistics` (moving averages of those), `calibration` (how rare their values are) and
`monitor` (its score and evidence), all in one compiled `loop`. Then `alarms` marks onsets, and
`history`, `diagnosis` and `events` say what happened.
"""
