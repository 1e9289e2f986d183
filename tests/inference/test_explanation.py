"""The parts of a GPFA's score, against dense algebra and planted anomalies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ssjax as sj
from ssjax import kernels as k
from tests.models.gp.test_gpfa import TIMES, data, dense, example


@pytest.mark.parametrize("method", [sj.Kalman(), sj.RLS(clip=1e9)])
def test_scores_match_dense_algebra(method):
    model, ys = example(orthogonal=False), data()
    found = sj.explain(model, ys, times=TIMES, method=method)
    exact = sj.filter(dense(model), ys, times=TIMES)
    loading, offset, noise = map(np.array, (model.loading, model.offset, model.noise_scale))
    assert_allclose(found.score, -exact.log_density, atol=1e-9)
    for t, (y, mean, cov) in enumerate(zip(ys, *map(np.array, exact[2:4]), strict=True)):
        seen = ~np.isnan(y)
        cells = -norm.logpdf(y, mean, np.sqrt(np.diag(cov)))
        assert_allclose(found.channel_scores[t], np.nan_to_num(cells), atol=1e-9)
        if seen.sum() < 3:
            assert np.isnan(found.projected[t]).all() and not found.latent_scores[t].any()
            continue
        solve = np.linalg.pinv(loading[seen] / noise[seen, None]) / noise[seen]
        latents, expected = solve @ (y - offset)[seen], solve @ (mean - offset)[seen]
        spread = np.sqrt(np.diag(solve @ cov[np.ix_(seen, seen)] @ solve.T))
        assert_allclose(found.projected[t], latents, atol=1e-9)
        assert_allclose(found.latent_scores[t], -norm.logpdf(latents, expected, spread), atol=1e-9)
        error = np.linalg.norm((y - offset - loading @ latents)[seen])
        assert_allclose(found.projection_error[t], error, atol=1e-9)


def test_each_anomaly_of_the_papers_figure_goes_to_its_cause(rng):
    t = np.arange(900)
    latents = np.column_stack(
        [np.sin(t / 37), *(1.5 * np.cos(2 * np.pi * t / p) for p in (24, 168))]
    )
    latents[400:450, 1] *= 2
    latents[560:620, 2] *= 0.2
    loading = np.linalg.qr(rng.normal(size=(12, 3)))[0]
    ys = latents @ loading.T + rng.normal(0, 0.1, (900, 12))
    ys[750:800, :7] += 0.5
    model = sj.GPFA([k.Matern32(60.0), k.Cosine(24), k.Cosine(168)], loading, noise_scale=0.1)
    found = sj.explain(model, ys.astype(np.float32), method=sj.Gate())
    assert found.ok and found.score.dtype == np.float32
    alarm, source = np.array(found.score > found.score[200:400].max()), np.array(found.source)
    for rows, cause in (slice(400, 450), 1), (slice(560, 620), 2), (slice(750, 800), -1):
        assert alarm[rows].mean() > 0.6
        assert np.mean(source[rows][alarm[rows]] == cause) > 0.95
    assert np.array(found.channel_scores)[750:800].mean(axis=0).argsort()[-7:].max() == 6


def test_other_models_are_refused():
    with pytest.raises(TypeError, match="GPFA on its own"):
        sj.explain(dense(example(orthogonal=True)), data())
