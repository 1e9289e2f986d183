"""Each robust filter against its paper's equations in NumPy, and the promises they share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.linalg import inv, norm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import sqrtm

import ssjax as sj
from tests.contract import HALF, MethodContract
from tests.oracles import dense_posterior, model_of, random_cov, random_matrices, unit_level

INF = np.inf
NEVER = sj.psi.Hampel(INF, INF, INF)


def hampel(r, a=1.5, b=2.0, c=5.0):
    return np.interp(r, [0, a, b, c], [0, a, a, 0])


def kalman(mean, cov, c, r, e):
    gain = cov @ c.T @ inv(c @ cov @ c.T + r)
    return mean + gain @ e, cov - gain @ c @ cov


def jacobian(function, x, width):
    columns = [function(x + h) - function(x - h) for h in width * np.eye(x.size)]
    return np.stack(columns, axis=1) / (2 * width)


def filter_by(correct, model, ys):
    """Means and covariances, with `correct(mean, cov, C, R, error)` on the observed cells."""
    m = jax.tree.map(np.asarray, model)
    mean, cov, found = m.initial_mean, m.initial_cov, []
    for t, y in enumerate(ys):
        if t:
            mean, cov = m.transition @ mean, m.transition @ cov @ m.transition.T + m.transition_cov
        if (seen := ~np.isnan(y)).any():
            c, r = m.observation[seen], m.observation_cov[np.ix_(seen, seen)]
            mean, cov = correct(mean, cov, c, r, (y - m.observation_offset)[seen] - c @ mean)
        found.append((mean, cov))
    return map(np.array, zip(*found, strict=True))


def trend_series():
    rng = np.random.default_rng(2)
    states = 1e3 + 0.5 * np.arange(40)
    return states, states + rng.normal(size=40)


class RobustContract(MethodContract):
    """`never` has the structure of `method`, so these tests add no compilation of their own."""

    tolerance = 1e-9
    resists_additive_outliers = True

    def run(self, model, method, ys):
        return sj.filter(
            model, ys[:HALF], method=method, state=method.init(model, key=jax.random.key(0))
        )

    def rough_data(self):
        """Errors of every size, from plain to gross, in whole and partial rows."""
        ys = np.random.default_rng(3).normal(size=(HALF, 2))
        ys[1:] += np.outer([3, 0, -4, 0, 2, 30, 0, -5, 0, 3.5, 6], [1, 0.3])
        ys[2] = ys[8, 1] = ys[9, 0] = np.nan
        return ys

    def test_matches_the_equations(self):
        ys = self.rough_data()
        result = self.run(self.model(), self.method(), ys)
        mean, cov = filter_by(self.correct, self.model(), ys)
        assert_allclose(result.mean, mean, atol=self.tolerance)
        assert_allclose(result.cov, cov, atol=self.tolerance)
        assert np.min(result.info.weight[6]) < 0.2
        assert np.all(result.info.weight[2] == 1)

    def test_with_infinite_thresholds_it_is_the_kalman_filter(self):
        found, exact = (
            self.run(self.model(), m, self.rough_data()) for m in (self.never(), sj.Kalman())
        )
        for name in ("mean", "cov", "expected", "expected_cov", "log_density"):
            assert_allclose(getattr(found, name), getattr(exact, name), atol=1e-11)
        assert_allclose(found.info.residual, exact.info.residual, atol=1e-11)
        assert_allclose(found.info.weight, 1)

    def test_covariances_stay_valid_with_singular_noise_and_any_outlier(self):
        @settings(max_examples=10)
        @given(st.integers(0, 1000), st.floats(0, 12))
        def check(seed, digits):
            rng = np.random.default_rng(seed)
            model = sj.LinearGaussian(
                transition=rng.normal(size=(2, 2)) / 2,
                transition_cov=random_cov(rng, 2, rank=1),
                observation=rng.normal(size=(2, 2)),
                observation_cov=random_cov(rng, 2),
                initial_cov=np.zeros((2, 2)),
            )
            ys = self.rough_data()
            ys[6] *= 10**digits
            result = self.run(model, self.method(), ys)
            values = np.linalg.eigvalsh(result.cov)
            assert result.ok
            assert np.all(values[:, 0] >= -1e-9 * values[:, 1])
            assert np.all((result.info.weight >= 0) & (result.info.weight <= 1))

        check()

    @pytest.mark.parametrize("row", [0, 1, 2, 25])
    def test_an_outlier_in_a_diffuse_start_is_outlived(self, row):
        model = sj.LocalLinearTrend(0.05, 0.001) + sj.Noise(1.0)
        states, ys = trend_series()
        ys[row] += 40
        result = sj.filter(model, ys, method=type(self.method())())
        assert result.ok
        assert_allclose(result.mean[1], [ys[1], ys[1] - ys[0]], rtol=1e-9)
        assert np.all(result.info.weight[:2] == 1)
        if self.resists_additive_outliers:
            assert np.abs(result.mean[25:, 0] - states[25:]).max() < 2


class TestACM2(RobustContract):
    def method(self, unit=1.0):
        return sj.ACM2(psi=sj.psi.Hampel(1.5, 2.0, 5.0))

    def never(self):
        return sj.ACM2(psi=NEVER)

    def correct(self, mean, cov, c, r, e):
        precision = inv(c @ cov @ c.T + r)
        length = np.sqrt(e @ precision @ e)
        gain = cov @ c.T @ precision * hampel(length) / length
        return mean + gain @ e, cov - gain @ c @ cov


class TestACM(RobustContract):
    tolerance = 1e-7

    def method(self, unit=1.0):
        return sj.ACM(psi=sj.psi.Hampel(1.5, 2.0, 5.0))

    def never(self):
        return sj.ACM(psi=NEVER)

    def correct(self, mean, cov, c, r, e):
        def psi(s):
            return s * hampel(norm(s)) / norm(s)

        root = inv(sqrtm(c @ cov @ c.T + r))
        reach = cov @ c.T @ root
        return mean + reach @ psi(root @ e), cov - reach @ jacobian(psi, root @ e, 1e-6) @ reach.T


class TestCellwise(RobustContract):
    def method(self, unit=1.0):
        return sj.Cellwise(psi=sj.psi.Hampel(1.5, 2.0, 5.0))

    def never(self):
        return sj.Cellwise(psi=NEVER)

    def correct(self, mean, cov, c, r, e):
        variances = np.diag(c @ cov @ c.T + r)
        lengths = np.abs(e) / np.sqrt(variances)
        weights = hampel(lengths) / lengths
        kept = weights > 0
        noise = r[np.ix_(kept, kept)] + np.diag(variances[kept] * (1 / weights[kept] - 1))
        return kalman(mean, cov, c[kept], noise, e[kept])

    def test_a_bad_sensor_acts_as_a_missing_one(self):
        ys = np.random.default_rng(0).normal(size=(HALF, 2)) / 4
        bad, absent = ys.copy(), ys.copy()
        bad[4:8, 0], absent[4:8, 0] = 1e6, np.nan
        found = self.run(self.model(), self.method(), bad)
        exact = self.run(self.model(), sj.Kalman(), absent)
        assert_allclose(found.mean, exact.mean, atol=1e-12)
        assert_allclose(found.info.residual[:, 1], exact.info.residual[:, 1], atol=1e-12)
        assert_allclose(found.info.weight, ~np.isnan(absent))
        spread = np.sqrt(found.expected_cov[4, 0, 0])
        assert_allclose(found.info.residual[4, 0], (1e6 - found.expected[4, 0]) / spread)


class TestRLS(RobustContract):
    def method(self, unit=1.0):
        return sj.RLS(clip=unit * 0.8)

    def never(self):
        return sj.RLS(clip=INF)

    def correct(self, mean, cov, c, r, e):
        moved, cov = kalman(mean, cov, c, r, e)
        return mean + (moved - mean) * min(1, 0.8 / norm(moved - mean)), cov


class TestInnovationHuber(RobustContract):
    resists_additive_outliers = False

    def method(self, unit=1.0):
        return sj.InnovationHuber(clip=unit * 1.2)

    def never(self):
        return sj.InnovationHuber(clip=INF)

    def correct(self, mean, cov, c, r, e):
        left = r @ inv(c @ cov @ c.T + r) @ e
        # With both cells this is the inverse of C.
        inverse = cov @ c.T @ inv(c @ cov @ c.T)
        move = inverse @ (e - left * min(1, 1.2 / norm(left)))
        return mean + move, kalman(mean, cov, c, r, e)[1]

    def test_two_sensors_of_one_state_are_weighted_by_their_precision(self):
        model = sj.LinearGaussian(
            transition=np.eye(2),
            transition_cov=np.eye(2),
            observation=[[1.0, 0.0], [1.0, 0.0]],
            observation_cov=np.diag([1.0, 3.0]),
            initial_cov=np.eye(2),
        )
        result = self.run(model, sj.InnovationHuber(clip=1e-9), np.tile([100.0, 104.0], (HALF, 1)))
        assert_allclose(result.mean[0], [101, 0], atol=1e-7)


class TestGate(RobustContract):
    def method(self, unit=1.0):
        return sj.Gate(tail_probability=0.01)

    def never(self):
        return sj.Gate(tail_probability=0.0)

    def correct(self, mean, cov, c, r, e):
        rare = stats.chi2.sf(e @ inv(c @ cov @ c.T + r) @ e, e.size) < 0.01
        return (mean, cov) if rare else kalman(mean, cov, c, r, e)

    def test_by_density(self):
        def correct(mean, cov, c, r, e):
            rare = stats.multivariate_normal(cov=c @ cov @ c.T + r).pdf(e) < 1e-4
            return (mean, cov) if rare else kalman(mean, cov, c, r, e)

        ys = self.rough_data()
        result = self.run(self.model(), sj.Gate(log_density=np.log(1e-4)), ys)
        assert_allclose(result.mean, next(filter_by(correct, self.model(), ys)), atol=1e-10)
        assert result.info.weight[6] == 0


class TestWeightedLikelihood(RobustContract):
    def method(self, unit=1.0):
        return sj.WeightedLikelihood(threshold=3.0)

    def never(self):
        return sj.WeightedLikelihood(threshold=INF)

    def correct(self, mean, cov, c, r, e):
        return kalman(mean, cov, c, r * (1 + e @ inv(r) @ e / 9), e)

    def test_euclidean_norm(self):
        method = sj.WeightedLikelihood(threshold=2.0, norm="euclidean")
        result = sj.filter(unit_level(observation_cov=3.0), [4.0], method=method)
        assert_allclose(result.mean[0], 4 / (1 + 3 * (1 + 16 / 4)))


class TestStudentTFilter(RobustContract):
    def method(self, unit=1.0):
        return sj.StudentTFilter(df=3.0, iterations=4)

    def never(self):
        return sj.StudentTFilter(df=INF, iterations=4)

    def correct(self, mean, cov, c, r, e):
        noise = r
        for _ in range(5):
            moved, narrowed = kalman(mean, cov, c, noise, e)
            left = e - c @ (moved - mean)
            noise = (3 * r + np.outer(left, left) + c @ narrowed @ c.T) / 4
        return moved, narrowed


class TestMasreliez(RobustContract):
    tolerance = 1e-5

    def method(self, unit=1.0):
        return sj.Masreliez(contamination=0.1, outlier_mean=2 * unit, outlier_cov=30 * unit**2)

    def never(self):
        return sj.Masreliez(contamination=0.0, outlier_mean=2.0, outlier_cov=30.0)

    def log_density(self, e, signal, r):
        clean = stats.multivariate_normal(cov=signal + r)
        wide = stats.multivariate_normal(np.full(e.size, 2), signal + 30 * np.eye(e.size))
        return np.logaddexp(np.log(0.9) + clean.logpdf(e), np.log(0.1) + wide.logpdf(e))

    def correct(self, mean, cov, c, r, e):
        """Masreliez's theorem, with the score and its derivative by finite differences."""

        def score(e):
            return -jacobian(lambda e: self.log_density(e, c @ cov @ c.T, r)[None], e, 1e-4)[0]

        return mean + cov @ c.T @ score(e), cov - cov @ c.T @ jacobian(score, e, 1e-3) @ c @ cov

    def test_the_log_density_is_the_mixtures(self):
        m, ys = jax.tree.map(np.asarray, self.model()), self.rough_data()
        signal = m.observation @ m.observation.T
        exact = self.log_density(ys[0] - m.observation_offset, signal, m.observation_cov)
        assert_allclose(self.run(self.model(), self.method(), ys).log_density[0], exact)


def test_smoothing_treats_a_rejected_row_as_missing_in_a_varying_singular_model(rng):
    matrices = random_matrices(rng, 3, 2, 10, noise_rank=1)
    ys = rng.normal(size=(10, 2))
    ys[2, 0], ys[6] = np.nan, 1e4
    method = sj.ACM2(psi=sj.psi.Hampel(50.0, reject=100.0))
    result = sj.smooth(model_of(matrices), ys, method=method)
    ys[6] = np.nan
    exact = dense_posterior(matrices, ys)
    assert_allclose(result.mean, exact.mean, atol=1e-7)
    assert_allclose(result.cov, exact.cov, atol=1e-7)


@pytest.mark.slow
def test_an_innovation_of_zero_has_a_finite_gradient():
    kinds = "ACM ACM2 Cellwise RLS InnovationHuber Gate WeightedLikelihood StudentTFilter Masreliez"
    methods = [getattr(sj, kind)() for kind in kinds.split()]
    methods += [sj.ACM(psi=NEVER), sj.RLS(clip=INF), sj.ACM(psi=jnp.tanh)]

    def total(model, method):
        _, step = method.step(model, method.init(model), 0.0)
        return step.mean[0] + step.cov[0, 0] + method.objective(step)

    gradients = jax.jit(lambda model: [jax.grad(total)(model, m) for m in methods])(unit_level())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_the_default_psi_keeps_clean_rows_of_many_channels(rng):
    model = unit_level(observation=np.ones((40, 1)), observation_cov=np.ones(40))
    ys = rng.normal(size=(30, 40))
    ys[20, 3] = 12
    weights = np.asarray(sj.filter(model, ys, method=sj.ACM2()).info.weight)
    assert weights[20] == 0
    assert np.delete(weights, 20).mean() > 0.9
