"""A feed with an outlier at row 150 and a level shift at row 220."""

import numpy as np
import pandas as pd

TRAIN = 100
TIMES = pd.date_range("2024-03-05", periods=320, freq="h")
_ROWS = np.arange(len(TIMES))
VALUES = np.random.default_rng(0).normal(20 + 15 * (_ROWS == 150) + 12 * (_ROWS >= 220)).round(3)
HEADER = "time,flow\n"
LINES = [f"{time},{value}\n" for time, value in zip(TIMES, VALUES, strict=True)]
