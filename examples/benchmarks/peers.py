"""The same time-invariant model in other libraries, and the yardsticks that suites share."""

from typing import NamedTuple

import numpy as np
from harness import Run

import ssjax as sj


class Matrices(NamedTuple):
    """A time-invariant model, under the names that `LinearGaussian` takes."""

    transition: np.ndarray
    transition_cov: np.ndarray
    observation: np.ndarray
    observation_cov: np.ndarray
    initial_mean: np.ndarray
    initial_cov: np.ndarray

    @staticmethod
    def of(model):
        """A linear model's matrices for a unit step. A diffuse state gets a variance of 100."""
        transition, emission, prior = model.transition_at(1), model.emission_at(1), model.prior()
        cov = np.nan_to_num(prior.reported_cov, posinf=100.0)
        found = transition.matrix, transition.cov, emission.matrix, emission.cov, prior.mean, cov
        return Matrices(*map(np.array, found))

    @staticmethod
    def random(states, channels, seed=0):
        """A stable model in which every matrix is dense."""
        rng = np.random.default_rng(seed)

        def cov(size):
            factor = rng.normal(size=(size, size + 2))
            return factor @ factor.T / size

        transition = 0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0]
        observation, mean = rng.normal(size=(channels, states)), np.zeros(states)
        return Matrices(transition, cov(states), observation, cov(channels), mean, cov(states))

    def model(self):
        """The ssjax model."""
        return sj.LinearGaussian(**self._asdict())


def dynamax_parameters(matrices):
    """The dynamax model."""
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    a, q, c, r, mean, cov = matrices
    return make_lgssm_params(mean, cov, a, q, c, r)


def dynamax_filter(matrices, ys):
    """Filtered means, covariances and the log-likelihood, by dynamax."""
    from dynamax.linear_gaussian_ssm import lgssm_filter

    result = lgssm_filter(dynamax_parameters(matrices), ys)
    return result.filtered_means, result.filtered_covariances, result.marginal_loglik


def ssjax_filter(model, ys):
    """Filtered means, covariances and the log-likelihood, by ssjax."""
    result = sj.filter(model, ys, keep=("mean", "cov"))
    return result.mean, result.cov, result.log_likelihood


def dynamax_kalman(model, ys, **target):
    """A yardstick: one of dynamax's Kalman steps on `model`. `ys` must have no gaps."""
    args = Matrices.of(model), np.reshape(ys, (len(ys), -1))
    return Run("dynamax Kalman", dynamax_filter, args, steps=len(ys), answer=None, **target)


def ssjax_kalman(model, ys, **target):
    """A yardstick: one of ssjax's Kalman steps on `model`, keeping means and covariances."""
    return Run("ssjax Kalman", ssjax_filter, (model, ys), steps=len(ys), answer=None, **target)
