"""Detection: the detector, its events, control charts and metrics.

`detect.py` is the entry point. `model/` chooses a structural model for each channel, `online/`
judges each row by the rows before it, and `offline/` judges it by the whole series. Every tuned
number is in `tuning.py`.
"""
