"""EM against dense conditioning and statsmodels; and learning, both ways, among outliers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import ssjax as sj
from ssjax.core.series import Series
from ssjax.filters.robust.screening import outlying_cells
from tests.oracles import dense_posterior, random_cov, unit_level

LENGTH = 30
FREE = ("transition", "transition_offset", "observation", "observation_offset", "initial_mean")


def random_start(rng):
    return {
        "transition": 0.5 * rng.normal(size=(2, 2)),
        "transition_offset": rng.normal(size=2),
        "transition_cov": random_cov(rng, 2),
        "observation": rng.normal(size=(2, 2)),
        "observation_offset": rng.normal(size=2),
        "observation_cov": random_cov(rng, 2),
        "initial_mean": rng.normal(size=2),
        "initial_cov": random_cov(rng, 2),
    }


def all_free(start):
    return sj.LinearGaussian(**{k: sj.Free(v) if k in FREE else v for k, v in start.items()})


def posterior(start, ys):
    stacked = {k: v if "initial" in k else np.stack([v] * len(ys)) for k, v in start.items()}
    return dense_posterior(stacked, ys)


def regression(second, inputs, outputs):
    """Slope, intercept and scatter, from second moments whose last entry is the constant."""
    inputs = [*inputs, -1]
    cross = second[np.ix_(outputs, inputs)]
    fitted = cross @ np.linalg.inv(second[np.ix_(inputs, inputs)])
    return fitted[:, :-1], fitted[:, -1], second[np.ix_(outputs, outputs)] - fitted @ cross.T


def second_moments(mean, cov):
    mean = np.append(mean, 1)
    return np.pad(cov, (0, 1)) + np.outer(mean, mean)


def test_one_step_is_shumway_and_stoffers_with_missing_cells(rng):
    start, ys = random_start(rng), rng.normal(size=(LENGTH, 2))
    ys[4] = ys[9, 0] = ys[17, 1] = np.nan
    exact = posterior(start, ys)
    pairs = [slice(2 * t, 2 * t + 4) for t in range(LENGTH - 1)]
    moves = [second_moments(exact.mean.ravel()[s], exact.joint_cov[s, s]) for s in pairs]
    rows, (c, d, r) = [], (start[f"observation{end}"] for end in ("", "_offset", "_cov"))
    for y, mean, cov in zip(ys, exact.mean, exact.cov, strict=True):
        if (seen := ~np.isnan(y)).any():
            fill = r[:, seen] @ np.linalg.inv(r[np.ix_(seen, seen)])
            joint = np.vstack([np.eye(2), c - fill @ c[seen]])
            full = joint @ cov @ joint.T + np.pad(r - fill @ r[seen], (2, 0))
            y = c @ mean + d + fill @ (y - c @ mean - d)[seen]
            rows.append(second_moments(np.append(mean, y), full))
    # Tolerance stands in for a step limit, so that the next test shares this compilation.
    result = sj.em(all_free(start), ys, tolerance=1e9)
    assert result.steps == 1
    assert_allclose(result.history[0], exact.log_likelihood)
    for name, terms in ("transition", moves), ("observation", rows):
        expected = regression(np.mean(terms, axis=0), [0, 1], [2, 3])
        for end, value in zip(("", "_offset", "_cov"), expected, strict=True):
            assert_allclose(getattr(result.model, name + end), value, atol=1e-10)
    assert_allclose(result.model.initial_mean, exact.mean[0])
    assert isinstance(result.model.transition, sj.Free)
    assert np.array_equal(result.model.initial_cov, start["initial_cov"])


@pytest.mark.parametrize("kind", ["constant", "duplicated"])
def test_degenerate_channels_meet_the_floor_and_say_so(kind, rng):
    start, ys = random_start(rng), rng.normal(size=(LENGTH, 2))
    ys[:, 1] = 3.0 if kind == "constant" else ys[:, 0]
    result = sj.em(all_free(start), ys, tolerance=1e-300)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.model))
    assert result.steps == 500
    assert np.all(np.diff(result.history) >= 0)
    assert result.floored.tolist() == [kind == "duplicated", True]


def test_it_reaches_the_maximum_with_a_noise_input_and_several_series(rng):
    def matrices(variances):
        return {
            "transition": np.array([[1.0, 1.0], [0.0, 1.0]]),
            "transition_offset": np.zeros(2),
            "transition_cov": variances[0] * np.outer([0.5, 1], [0.5, 1]),
            "observation": np.eye(2),
            "observation_offset": np.zeros(2),
            "observation_cov": np.diag(variances[1:]),
            "initial_mean": np.zeros(2),
            "initial_cov": np.eye(2),
        }

    series = [np.cumsum(rng.normal(size=(n, 2)), axis=0) for n in (12, 9)]
    series[0][3, 1] = np.nan
    changes = {"noise_input": [[0.5], [1]], "transition_cov": 1.0, "observation_cov": [1.0, 1.0]}
    result = sj.em(sj.LinearGaussian(**matrices(np.ones(3)) | changes), series, tolerance=1e-14)

    def log_likelihood(logs):
        return sum(posterior(matrices(np.exp(logs)), ys).log_likelihood for ys in series)

    found = np.log(np.append(result.model.transition_cov, result.model.observation_cov))
    assert result.converged and not result.floored.any()
    assert_allclose(result.log_likelihood, log_likelihood(found))
    assert_allclose(optimize.approx_fprime(found, log_likelihood, 1e-6), 0, atol=1e-4)


def level_series(contamination):
    """A level of scale 0.2 under unit noise. With outliers, the first row is one."""
    rng = np.random.default_rng(0)
    ys = np.cumsum(0.2 * rng.normal(size=2000)) + rng.normal(size=2000)
    chance = np.append(0, rng.random(1999))
    return ys + (chance < contamination) * rng.choice([-1, 1], 2000) * rng.uniform(15, 40, 2000)


def gaussian_fit(ys):
    """The maximum-likelihood scales of a local level, by statsmodels."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(ys, "local level", use_exact_diffuse=True)
    return np.sqrt(model.fit(disp=False, return_params=True))[::-1]


def scales(model):
    return np.array(jax.tree.leaves(model))


@pytest.mark.parametrize("learn", ["fit", "em"])
@pytest.mark.parametrize("start", [1e-4, 1.0, 1e3])
@pytest.mark.slow
def test_robust_learning_recovers_the_noise_among_gross_outliers(learn, start):
    def learned(ys):
        options = {"standard_errors": False} if learn == "fit" else {"max_steps": 2000}
        model = sj.LocalLevel(start) + sj.Noise(start)
        return getattr(sj, learn)(model, ys, method=sj.ACM2(), **options)

    clean, dirty = level_series(0.0), level_series(0.1)
    assert gaussian_fit(dirty)[1] > 5
    assert_allclose(scales(learned(clean).model), gaussian_fit(clean), rtol=0.05)
    result = learned(dirty)
    assert_allclose(scales(result.model)[1], 1, rtol=0.15)
    if learn == "em":
        assert result.converged
        assert np.all(result.rejected[dirty != clean])
        assert result.rejected[dirty == clean].mean() < 0.01
        kept = np.where(result.rejected[:, 0], np.nan, dirty)
        assert_allclose(scales(result.model), gaussian_fit(kept), rtol=0.005)


def test_cellwise_screening_leaves_out_cells_and_not_rows(rng):
    model = unit_level(transition_cov=0.1, observation=np.ones((2, 1)), observation_cov=np.ones(2))
    ys = rng.uniform(-1.5, 1.5, size=(LENGTH, 2))
    ys[7, 0] = ys[20, 1] = 40
    ys[7, 1] = np.nan
    rejected = jax.jit(outlying_cells)(model, sj.Cellwise(), Series(ys[None], None, None))
    assert np.argwhere(rejected[0]).tolist() == [[7, 0], [20, 1]]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("level", {}, "no closed-form steps for a str"),
        (sj.ARMA(ar=[0.5]), {}, r"not `arma.ar`. Wrap it in `Fixed`"),
        (unit_level(), {"method": sj.Extended()}, "needs `ssjax.Kalman"),
        (unit_level(), {"variance_floor": -1}, "variance_floor"),
        (
            unit_level(transition=sj.Free(1.0), transition_cov=sj.PerStep(np.ones(3))),
            {},
            "no closed form for `transition`",
        ),
    ],
)
def test_what_it_cannot_learn_is_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.em(model, [1.0, 2.0, 3.0], **options)
