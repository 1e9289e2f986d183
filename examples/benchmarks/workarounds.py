"""What each hand-written replacement and compiler workaround is worth, end to end.

Each piece of work is compiled twice in one process, as it is and with the workaround replaced by
the plain JAX call, and the two are timed in turns.
"""

import contextlib
import sys
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from harness import Case, Run, measure

import ssjax as sj
from ssjax.backend import fusion, jaxprs, vectorized
from ssjax.core.compiled import CompiledMethod
from ssjax.math.sampling import draws


@contextlib.contextmanager
def replaced(replacements):
    """Swap functions in every module of ssjax that has imported them."""
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            for attribute, value in list(vars(module).items()) if name.startswith("ssjax") else []:
                for original, plain in replacements:
                    if value is original:
                        stack.enter_context(mock.patch.object(module, attribute, plain))
        jax.clear_caches()
        eqx.clear_caches()
        yield


def compiled(function, ys, replacements):
    with replaced(replacements):
        return jax.jit(lambda ys: function(ys)).lower(ys).compile()


def ratio(without, shipped, *arguments):
    runs = [Run("", call, arguments, jit=False, answer=None) for call in (without, shipped)]
    slow, fast = measure(Case("", runs))
    return slow["seconds"] / fast["seconds"]


def plain_normal(key, size, dtype):
    return jax.random.normal(key, (size,) if isinstance(size, int) else size, dtype)


def without_hoisting(body, carry, xs):
    return body, jax.eval_shape(body, carry, jax.tree.map(lambda leaf: leaf[0], xs))


def main():
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    key = jax.random.key(0)
    level = sj.LocalLevel(0.1) + sj.Noise(1.0)
    matern = sj.GP(sj.kernels.Matern32(20.0)) + sj.Noise(1.0)
    cycle = matern + sj.Cycle(20.0, 0.1, 0.9)
    ys = jnp.asarray(np.random.default_rng(0).normal(size=20_000))
    times = np.cumsum(np.random.default_rng(1).uniform(0.5, 2, len(ys)))

    def rbpf(ys):
        return sj.filter(level, ys[:100], method=sj.RBPF(2000), key=key).mean

    def bootstrap(ys):
        return sj.filter(level, ys[:100], method=sj.Bootstrap(2000), key=key).mean

    def gradient(ys):
        return jax.grad(sj.log_likelihood)(cycle, ys)

    def likelihood(ys):
        return sj.log_likelihood(matern, ys, times=times)

    plain = {
        "`log`": [(vectorized.log, jnp.log), (vectorized.log1p, jnp.log1p)],
        "`sine`": [(vectorized.sine, jnp.sin)],
        "`normal`": [(draws.normal, plain_normal)],
        "`materialize`": [(fusion.materialize, lambda x: x)],
        "`hoist_invariants`": [(jaxprs.hoist_invariants, without_hoisting)],
    }
    work = [
        ("RBPF, 2,000 particles", rbpf, ["`log`", "`sine`", "`materialize`"]),
        ("`Bootstrap`, 2,000 particles", bootstrap, ["`normal`"]),
        ("Matérn likelihood", likelihood, ["`materialize`"]),
        ("Gradient, a GP and a cycle", gradient, ["`hoist_invariants`"]),
    ]
    print("| Without | Work | Takes this many times as long |\n|---|---|---|")
    for title, function, names in work:
        shipped = compiled(function, ys, [])
        for name in names:
            without = compiled(function, ys, plain[name])
            print(f"| {name} | {title} | {ratio(without, shipped, ys):.2f} |", flush=True)

    class BoundByEquinox(sj.Kalman):
        def step(self, model, state, y, *, dt=None):
            return CompiledMethod.step(self, model, state, y, dt=dt)

    def stream(method):
        state = method.init(level)
        return lambda: [method.step(level, state, 0.0) for _ in range(100)]

    slowdown = ratio(stream(BoundByEquinox()), stream(sj.Kalman()))
    print(f"| The cheap binding of `step` | One streaming step | {slowdown:.2f} |")


if __name__ == "__main__":
    main()
