"""A report's `model` is an ordinary ssjax model."""

import numpy as np
import pytest
from scipy.stats import norm

import ssjax as sj
from tests.detection.series import clean

ROWS = np.arange(612)
SIGNAL = 1000 + 2 * ROWS + 40 * np.sin(np.pi * ROWS / 6)


@pytest.mark.parametrize("train", [None, 400])
def test_it_forecasts_in_the_datas_units(train, tmp_path):
    values = SIGNAL[:600] + 5 * clean("noise", 600)
    sj.save(tmp_path / "report", sj.detect(values, train=train))
    forecast = sj.forecast(sj.load(tmp_path / "report").model, values, 12)
    np.testing.assert_allclose(forecast.mean[:, 0], SIGNAL[600:], atol=3)
    np.testing.assert_allclose(np.sqrt(forecast.cov[:, 0, 0]), 5, rtol=0.15)


def test_several_channels_have_each_its_own_components():
    values = np.stack([3 * clean("noise", 300), clean("walk", 300), np.full(300, np.nan)], axis=1)
    model = sj.detect(values).model
    assert list(model.components) == ["level[0]", "level[1]", "level[2]", "noise"]
    steps_scale = float(model["level[1]"].part.scale)
    noise_scale = float(model["noise"].scale[0])
    assert (steps_scale, noise_scale) == pytest.approx((1, 3), rel=0.1)
    walk = norm.logpdf(np.diff(values[:, 1]), scale=steps_scale).sum()
    # The level of the first channel is integrated out, under a flat prior.
    about_mean = norm.logpdf(values[:, 0], values[:, 0].mean(), noise_scale).sum()
    level = about_mean + np.log(2 * np.pi * noise_scale**2 / 300) / 2
    assert float(sj.log_likelihood(model, values)) == pytest.approx(walk + level, rel=1e-8)


def test_a_given_model_is_given_back():
    model = sj.LocalLevel(0.1) + sj.Noise(1.0)
    values = clean("level", 100)
    given_back = sj.detect(values, train=50, model=model).model
    assert float(given_back["level"].scale) == 0.1
