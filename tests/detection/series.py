"""Simulated series for the detector's tests."""

import numpy as np
from scipy.signal import lfilter

KINDS = ("noise", "level", "walk", "trend", "seasonal", "autoregressive", "heavy", "counts")


def clean(kind, length, seed=0):
    random, rows = np.random.default_rng(seed), np.arange(length)
    noise, shocks = random.normal(size=(2, length))
    return {
        "noise": noise,
        "level": noise + 0.1 * np.cumsum(shocks),
        "walk": np.cumsum(shocks),
        "trend": noise + np.cumsum(0.05 + 0.002 * np.cumsum(shocks)),
        "seasonal": noise + 5 * np.sin(2 * np.pi * rows / 24),
        "autoregressive": lfilter([1], [1, -0.8], shocks),
        "heavy": random.standard_t(3, length),
        "counts": random.poisson(1, length),
    }[kind]


def eventful():
    """Unit noise with one event of each kind, and the kind, row and size of each."""
    values, rows = clean("noise", 3000), np.arange(3000)
    values[2600:] *= 5
    values += 10 * (rows == 600) - 6 * (rows >= 1000) + 9 * ((rows >= 1400) & (rows < 1410))
    values += 0.1 * np.maximum(rows - 1800, 0)
    events = [
        ("outlier", 600, 10),
        ("level_shift", 1000, -6),
        ("excursion", 1400, 9),
        ("trend_change", 1800, 0.1),
        ("variance_change", 2600, 4),
    ]
    return values, events


def coupled(length=1500):
    """Three channels, of which the first two follow one factor closely."""
    random = np.random.default_rng(0)
    return random.normal(size=(length, 1)) * [1, 1, 0] + random.normal(size=(length, 3)) * [
        0.1,
        0.1,
        1,
    ]


def beats(seed=0, count=60, odd=45):
    """Beats of 90 to 110 rows, of which one has its last wave inverted, and that beat's rows."""
    random = np.random.default_rng(seed)
    lengths = random.integers(90, 111, count)
    phase = np.concatenate([np.arange(length) / length for length in lengths])
    is_odd = np.repeat(np.arange(count) == odd, lengths)

    def wave(centre, width):
        return np.exp(-(((phase - centre) / width) ** 2) / 2)

    values = (
        0.2 * wave(0.2, 0.03) + wave(0.4, 0.015) + np.where(is_odd, -0.3, 0.3) * wave(0.7, 0.05)
    )
    return values + random.normal(0, 0.02, phase.size), is_odd


def outline(report):
    return [(event.kind, event.row) for event in report.events]
