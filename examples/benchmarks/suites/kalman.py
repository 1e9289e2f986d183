"""The Kalman filter, its smoother and its gradient, beside other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
from compiled_loop import compiled_filter
from dynamax.linear_gaussian_ssm import lgssm_smoother
from harness import Case, Run
from peers import Matrices, dynamax_filter, dynamax_parameters, ssjax_filter
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssjax as sj

SMALL = [(1, 1), (2, 1), (4, 2), (6, 2)]
DENSE = [(16, 4), (32, 8), (64, 32)]
LENGTH = 10_000


def cases():
    for size in SMALL:
        yield filter_case(*size)
        yield smoother_case(*size)
    for size in DENSE:
        yield dense_case(*size)
    for size in SMALL + DENSE:
        yield gaps_case(*size)
    yield gradient_case()
    yield seasonal_case()
    yield fit_case()
    yield streaming_case(2, 1)
    yield streaming_case(4, 2)


def problem(states, channels):
    length = LENGTH if states <= 6 else LENGTH // 5
    ys = np.random.default_rng(1).normal(size=(length, channels))
    name = f"{states} state{'s' * (states > 1)}, {channels} channel{'s' * (channels > 1)}"
    return name, Matrices.random(states, channels), ys


def run(name, function, model, ys, **options):
    return Run(name, function, (model, ys), steps=len(ys), **options)


def filter_case(states, channels):
    name, matrices, ys = problem(states, channels)
    runs = [
        run("ssjax", ssjax_filter, matrices.model(), ys),
        run("dynamax", dynamax_filter, matrices, ys, at_least=15, plain_at_least=2.5),
        run(
            "statsmodels", statsmodels_filter, statsmodels(matrices, ys), ys, jit=False, at_least=5
        ),
        run("compiled loop", compiled_filter, matrices, ys, jit=False, at_most=1.5),
    ]
    if states == 4:
        runs.append(run("cuthbert", cuthbert_filter, matrices, ys))
    return Case(f"Filter, {name}", runs)


def smoother_case(states, channels):
    def ours(model, ys):
        return sj.smooth(model, ys)[:2]

    def by_dynamax(matrices, ys):
        result = lgssm_smoother(dynamax_parameters(matrices), ys)
        return result.smoothed_means, result.smoothed_covariances

    def by_statsmodels(peer, ys):
        result = peer.smooth()
        return result.smoothed_state.T, result.smoothed_state_cov.T

    name, matrices, ys = problem(states, channels)
    runs = [
        run("ssjax", ours, matrices.model(), ys),
        run("dynamax", by_dynamax, matrices, ys, at_least=15, plain_at_least=2.5),
        run("statsmodels", by_statsmodels, statsmodels(matrices, ys), ys, jit=False, at_least=5),
    ]
    return Case(f"Smoother, {name}", runs)


def dense_case(states, channels):
    name, matrices, ys = problem(states, channels)
    runs = [
        run("ssjax", ssjax_filter, matrices.model(), ys),
        run("dynamax", dynamax_filter, matrices, ys, at_least=1),
        run("statsmodels", statsmodels_filter, statsmodels(matrices, ys), ys, jit=False),
    ]
    return Case(f"Filter, {name}", runs, plain=False)


def gaps_case(states, channels):
    """The covariance never converges. Libraries that take no gaps get the complete series."""
    name, matrices, complete = problem(states, channels)
    ys = complete.copy()
    ys[::20] = np.nan
    runs = [
        run("ssjax", ssjax_filter, matrices.model(), ys),
        run("dynamax, no gaps", dynamax_filter, matrices, complete, answer=None),
        run("statsmodels", statsmodels_filter, statsmodels(matrices, ys), ys, jit=False),
    ]
    if (states, channels) in SMALL:
        limit = "compiled loop, no gaps"
        runs.append(run(limit, compiled_filter, matrices, complete, jit=False, answer=None))
    return Case(f"Filter with every 20th row missing, {name}", runs, plain=states <= 6)


def gradient_case():
    def slopes(gradient):
        noises = gradient.transition_cov, gradient.observation_cov
        return gradient.transition, gradient.observation, [(x + x.T) / 2 for x in noises]

    name, matrices, ys = problem(4, 2)
    by_dynamax = jax.grad(lambda matrices, ys: dynamax_filter(matrices, ys)[2])
    runs = [
        run("ssjax", jax.grad(sj.log_likelihood), matrices.model(), ys, answer=slopes),
        run("dynamax", by_dynamax, matrices, ys, answer=slopes, at_least=15),
    ]
    return Case(f"Log-likelihood gradient, {name}", runs)


def seasonal_case():
    def after_start(output):
        return output[0][13:], output[1][13:]

    model = sj.LocalLinearTrend(0.1, 0.01) + sj.Seasonal(12, 0.05) + sj.Noise(1.0)
    ys = np.random.default_rng(1).normal(size=LENGTH)
    peer = UnobservedComponents(ys, "lltrend", seasonal=12, use_exact_diffuse=True)
    peer.update(np.square([1.0, 0.1, 0.01, 0.05]))
    options = {"answer": after_start, "jit": False, "at_least": 1}
    runs = [
        run("ssjax", ssjax_filter, model, ys, answer=after_start),
        run("statsmodels", statsmodels_filter, peer.ssm, ys, **options),
    ]
    return Case("Filter, level, slope and a 12-period seasonal", runs)


def fit_case():
    level, slope, noise = np.random.default_rng(1).normal(size=(3, LENGTH))
    ys = np.cumsum(0.1 * level + np.cumsum(0.01 * slope)) + noise
    peer = UnobservedComponents(ys, "lltrend", use_exact_diffuse=True)

    def at_least_as_likely(ours, theirs):
        trend, noise = ours.model["trend"], ours.model["noise"]
        variances = np.square([noise.scale, trend.level_scale, trend.slope_scale])
        assert ours.converged and peer.loglike(variances) >= theirs.llf - 1e-7

    runs = [
        Run("ssjax", sj.fit, (sj.LocalLinearTrend() + sj.Noise(), ys), jit=False, answer=None),
        Run("statsmodels", lambda: peer.fit(disp=False), jit=False, answer=None, at_least=10),
    ]
    title = "Fit with standard errors, local linear trend, 10,000 points"
    return Case(title, runs, unit="fit", check=at_least_as_likely, plain=False)


def streaming_case(states, channels):
    from filterpy.kalman import KalmanFilter

    name, matrices, ys = problem(states, channels)
    model, method = matrices.model(), sj.Kalman()
    start = method.init(model)

    def ours(model, ys):
        state = start
        for y in ys:
            state, step = method.step(model, state, y)
        return step.mean

    def by_filterpy(matrices, ys):
        peer = KalmanFilter(states, channels)
        peer.F, peer.Q, peer.H, peer.R, peer.x, peer.P = matrices
        for y in ys:
            peer.update(y)
            mean = peer.x
            peer.predict()
        return mean

    runs = [
        run("ssjax", ours, model, ys[:100], jit=False),
        run("filterpy", by_filterpy, matrices, ys[:100], jit=False, at_most=2),
    ]
    return Case(f"Streaming from Python, {name}", runs, plain=False)


def statsmodels(matrices, ys):
    peer = KalmanSmoother(*matrices.observation.shape)
    peer.bind(ys.copy())
    peer["transition"], peer["state_cov"], peer["design"], peer["obs_cov"] = matrices[:4]
    peer["selection"] = np.eye(peer.k_states)
    peer.initialize_known(matrices.initial_mean, matrices.initial_cov)
    peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    return peer


def statsmodels_filter(peer, ys):
    result = peer.filter()
    return result.filtered_state.T, result.filtered_state_cov.T, result.llf


def cuthbert_filter(matrices, ys):
    import cuthbert
    from cuthbert.gaussian.kalman import build_filter

    a, q, c, r, mean, cov = matrices
    q_root, r_root, cov_root = map(jnp.linalg.cholesky, (q, r, cov))

    def dynamics(inputs):
        # Its prior lies one step before the first observation.
        moves = inputs[0] > 0
        return jnp.where(moves, a, jnp.eye(len(a))), jnp.zeros(len(a)), moves * q_root

    peer = build_filter(
        mean, cov_root, dynamics, lambda inputs: (c, jnp.zeros(len(c)), r_root, inputs[1])
    )
    states = cuthbert.filter(peer, (jnp.arange(len(ys)), ys), peer.init_prepare())
    roots = states.chol_cov[1:]
    return states.mean[1:], roots @ roots.mT, states.log_normalizing_constant[-1]
