"""An accelerator hands the predicate of each branch, and of each open-ended loop, to the host."""

import jax
import numpy as np
import pytest

import ssjax as sj

ROWS = 1024
KEY = jax.random.key(0)


def predicates(function, *arguments, platform):
    """The most data-dependent predicates that one run can evaluate, with an open loop as one."""
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).compiler_ir()
    functions = {item.name.value: item for item in module.body.operations if hasattr(item, "body")}

    def in_region(region):
        return sum(of(item.operation) for block in region.blocks for item in block.operations)

    def of(operation):
        if operation.name == "func.call":
            return in_region(functions[operation.attributes["callee"].value].body)
        if operation.name in ("stablehlo.case", "stablehlo.if"):
            return is_choice(operation) + max(map(in_region, operation.regions))
        if operation.name == "stablehlo.while":
            condition, body = operation.regions
            trips = fixed_trips(condition)
            return 1 + in_region(body) if trips is None else trips * in_region(body)
        return 0

    return in_region(functions["main"].body)


def is_choice(branching):
    """False for what a choice by platform leaves: one branch, or branches of one constant."""
    if len(branching.regions) == 1:
        return False
    returned = {
        constant(value)
        for region in branching.regions
        for value in list(region.blocks[0].operations)[-1].operands
    }
    return len(returned) > 1 or None in returned


def fixed_trips(condition):
    """The bound, if a loop's condition is only that a counter is below a constant."""
    steps = [item.operation for item in condition.blocks[0].operations]
    steps = [step for step in steps if step.name != "stablehlo.constant"]
    if [step.name for step in steps] != ["stablehlo.compare", "stablehlo.return"]:
        return None
    return constant(steps[0].operands[1])


def constant(value):
    source = getattr(value.owner, "operation", None)
    if source is None or source.name != "stablehlo.constant":
        return None
    number = np.asarray(source.attributes["value"])
    return None if number.ndim else number.item()


def predicates_a_row(model, method, *, platform="cuda", batched=True):
    def run(model, ys):
        return sj.filter(model, ys, method=method, key=KEY)

    ys = np.zeros((ROWS, model.channels))
    if batched:
        return predicates(jax.vmap(run, (None, 0)), model, ys[None], platform=platform) / ROWS
    return predicates(run, model, ys, platform=platform) / ROWS


def trend():
    return sj.LocalLinearTrend() + sj.Noise()


def wide():
    return sj.LinearGaussian(
        transition=np.eye(16),
        transition_cov=np.eye(16),
        observation=np.eye(16),
        observation_cov=np.eye(16),
        initial_cov=np.eye(16),
    )


def known_start():
    """On the CPU the robust start of a diffuse model does branch, while it lasts."""
    return sj.GP(sj.kernels.Matern32()) + sj.Noise()


def factors():
    return sj.GPFA([sj.kernels.Matern32()], [[0.6], [0.8]])


def test_the_count_sees_a_branch_and_an_open_loop_on_every_row():
    def row(total, x):
        total = jax.lax.cond(x > 0, lambda: total + x, lambda: total * x)
        return jax.lax.while_loop(lambda total: total > x, lambda total: total / 2, total), None

    def run(xs):
        return jax.lax.scan(row, 0.0, xs)[0]

    assert predicates(run, np.zeros(ROWS), platform="cuda") == 2 * ROWS


ONE_PASS = [
    *("Kalman", "SteadyStateKalman", "SquareRootKalman", "Extended", "ACM", "ACM2", "RLS", "Gate"),
    *("Cellwise", "Masreliez", "StudentTFilter", "WeightedLikelihood", "InnovationHuber", "IMM"),
]


@pytest.mark.parametrize("name", ONE_PASS)
def test_a_filter_chooses_at_most_once_in_a_block_of_rows(name):
    assert predicates_a_row(trend(), getattr(sj, name)()) <= 1 / 32


@pytest.mark.parametrize("model", [trend, wide, factors])
@pytest.mark.parametrize(("platform", "batched"), [("cuda", False), ("tpu", True)])
def test_so_does_the_kalman_filter_on_any_model_and_accelerator(model, platform, batched):
    assert predicates_a_row(model(), sj.Kalman(), platform=platform, batched=batched) <= 1 / 32


@pytest.mark.parametrize(
    ("model", "method"),
    [(trend, sj.Kalman()), (factors, sj.Kalman()), (known_start, sj.Gate()), (factors, sj.Gate())],
)
def test_and_under_vmap_on_the_cpu(model, method):
    assert predicates_a_row(model(), method, platform="cpu") <= 1 / 32


@pytest.mark.parametrize("method", [sj.CEBASS(4), sj.RBPF(4), sj.Bootstrap(4)], ids=type)
@pytest.mark.slow
def test_the_particle_filters_have_none(method):
    assert predicates_a_row(trend(), method) == 0
