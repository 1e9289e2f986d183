"""The online, or causal, detector, which scores each row from the rows before it.

A row passes through `forecaster` (its forecast error), `statistics` (moving averages of that),
`calibration` (how rare their values are) and `monitor` (its score and evidence), all in one
compiled `loop`. Then `alarms` marks onsets, and `history` and `diagnosis` say what happened.
"""
