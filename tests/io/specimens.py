"""One instance of every exported class, and an exact comparison of nested values."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np

import ssjax as sj

SERIES = np.array([1.0, 1.4, np.nan, 0.7, 9.0, 1.2, 1.5, 0.9, 6.0, 6.3])
RESULT_TYPES = (sj.Event, sj.Report, sj.Step)


def swing(x):
    return jnp.sin(x)


def draw_state(key, mean, state=0.0, when=None):
    return mean + state / 2 + jax.random.normal(key, (1,))


def draw_mean(key, statistics=0.0):
    return statistics + jax.random.normal(key)


def log_density(mean, state, y, when):
    return -jnp.sum((y - state) ** 2) / 2


def update(statistics, previous, state, y, when):
    return (statistics + state[0]) / 2


def level_of(parameters):
    return sj.LocalLevel(jnp.exp(parameters["log_scale"]))


def exported_classes():
    """By name, each concrete class in `ssjax` and in its namespaces."""
    found = {}
    for name in sj.__all__:
        item = getattr(sj, name)
        inner = item.__all__ if inspect.ismodule(item) else ()
        found |= {name: item} | {f"{name}.{part}": getattr(item, part) for part in inner}
    return {
        name: cls
        for name, cls in found.items()
        if isinstance(cls, type) and not inspect.isabstract(cls) and cls not in RESULT_TYPES
        if not issubclass(cls, tuple | Exception)
    }


def specimens():
    """An instance of each exported class but `Detector`. One that needs arguments must be here."""
    for function in (swing, draw_state, draw_mean, log_density, update, level_of):
        sj.register(function)
    conjugate = sj.Conjugate(statistics=0.0, sample=draw_mean, update=update)
    noises = {"transition_cov": 0.1, "observation_cov": 1.0}
    prior = {"initial_mean": 0.0, "initial_cov": 4.0}
    made = {
        "ARMA": sj.ARMA([0.5], [0.2]),
        "ARIMA": sj.ARIMA((1, 1, 1), (0, 1, 1, 4), mean=0.1, channels=2, correlated=True),
        "VAR": sj.VAR(2, 2),
        "CEBASS": sj.CEBASS(particles=4, horizons=2, lag=2),
        "Conjugate": conjugate,
        "GeneralModel": sj.GeneralModel(
            initial=draw_state,
            transition=draw_state,
            log_density=log_density,
            parameters=0.0,
            parameter_prior=draw_mean,
            conjugate=conjugate,
        ),
        "Cycle": sj.Cycle(12.0),
        "Emission": sj.Emission(matrix=jnp.eye(1), offset=jnp.zeros(1), cov=jnp.eye(1)),
        "Fixed": sj.Fixed(1.0),
        "Free": sj.Free(1.0),
        "GP": sj.GP(sj.kernels.Matern32() * sj.kernels.Cosine(7.0) + sj.kernels.Constant()),
        "GPFA": sj.GPFA([sj.kernels.Matern32()], [[0.6], [0.8]]),
        "LearningSMC": sj.LearningSMC(particles=4, lag=2, warmup=4),
        "LinearGaussian": sj.LinearGaussian(transition=0.9, observation=1.0, **noises, **prior),
        "Nonlinear": sj.Nonlinear(transition=swing, observation=swing, **noises, **prior),
        "Parametric": sj.Parametric(level_of, {"log_scale": 0.0}),
        "Poisson": sj.Poisson(exposure="population"),
        "Binomial": sj.Binomial(trials=[3, 4]),
        "PerStep": sj.PerStep([1.0, 2.0]),
        "RBPF": sj.RBPF(particles=4),
        "Regression": sj.Regression(np.arange(4.0)[:, None]),
        "Seasonal": sj.Seasonal(4),
        "kernels.Cosine": sj.kernels.Cosine(7.0),
        "kernels.DampedOscillator": sj.kernels.DampedOscillator(7.0),
        "kernels.Periodic": sj.kernels.Periodic(7.0),
    }
    made |= {
        name: getattr(sj, name)(particles=4)
        for name in ("Auxiliary", "Bootstrap", "LiuWest", "Storvik")
    }
    classes = exported_classes()
    return made | {name: classes[name]() for name in classes.keys() - {*made, "Detector"}}


def model_for(name, made):
    """A model that the method called `name` takes."""
    if name in ("Extended", "Unscented"):
        return made["Nonlinear"]
    if name == "Laplace":
        return sj.LocalLevel(0.3) + sj.Poisson()
    if name in ("LiuWest", "Storvik"):
        return made["GeneralModel"]
    return sj.LocalLevel(0.3) + sj.Noise(0.5)


def fresh_state(model, method):
    return jax.eval_shape(lambda key: method.init(model, key=key), jax.random.key(0))


def filled(shape):
    if jnp.issubdtype(shape.dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(3), shape.shape)
    return jax.device_put(np.arange(shape.size).reshape(shape.shape).astype(shape.dtype))


def assert_identical(found, expected):
    """Equal in every type, static field and bit."""
    assert type(found) is type(expected)
    if isinstance(expected, jax.Array) and jnp.issubdtype(expected.dtype, jax.dtypes.prng_key):
        assert found.dtype == expected.dtype
        assert_identical(jax.random.key_data(found), jax.random.key_data(expected))
    elif isinstance(expected, jax.Array | np.ndarray | np.generic):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        assert np.asarray(found).tobytes() == np.asarray(expected).tobytes()
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_identical(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert_identical(list(found.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    else:
        assert repr(found) == repr(expected)
