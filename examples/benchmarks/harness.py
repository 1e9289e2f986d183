"""What a speed suite is written in, and how one of its cases is checked and timed."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np

_SECONDS_A_RUN = 0.5
_FEWEST_ROUNDS = 5


@dataclass
class Run:
    """One timed call, `function(*args)`. Pass data in `args`: XLA folds closed-over arrays.

    Attributes:
        steps: What the time is divided by, such as the length of the series.
        jit: Whether to compile `function` with `jax.jit`. False for other libraries, and for
            calls that are meant to be timed from Python.
        answer: Picks from the output the arrays that must agree with those of the case's first
            run. None declares that this run does other work, and serves only as a yardstick.
        at_least: The target: the first run is at least this many times as fast as this one.
        at_most: The target: the first run takes at most this many times as long as this one.
        plain_at_least: `at_least`, without fast loops.
    """

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    _: KW_ONLY
    steps: int = 1
    jit: bool = True
    answer: Callable[[Any], Any] | None = lambda output: output
    at_least: float | None = None
    at_most: float | None = None
    plain_at_least: float | None = None


@dataclass
class Case:
    """One piece of work. The first run is ssjax's, and is compared with each of the others.

    Attributes:
        unit: What one of a run's `steps` is called.
        tolerance: The largest disagreement allowed, relative to an answer's largest entry.
        check: A further test of the runs' outputs, which it gets in order. It raises on failure.
        plain: Whether to run the case without fast loops too.
    """

    title: str
    runs: list[Run]
    _: KW_ONLY
    unit: str = "step"
    tolerance: float = 1e-6
    check: Callable[..., None] | None = None
    plain: bool = True


def measure(case: Case) -> list[dict[str, Any]]:
    """Compile each run, check the answers, and only then time them."""
    calls, outputs, compile_times, memories = zip(*map(_first_call, case.runs), strict=True)
    _check_answers(case, outputs)
    rows = []
    for run, call, output, compiling, memory, seconds in zip(
        case.runs, calls, outputs, compile_times, memories, _best_times(calls), strict=True
    ):
        if not run.jit:
            # Whatever a first call from Python takes beyond a later one is compilation.
            compiling = compiling - seconds if compiling > 2 * seconds + 0.05 else None
            in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))
            memory = None if in_jax else _traced_peak(call)
        targets = {name: getattr(run, name) for name in ("at_least", "at_most", "plain_at_least")}
        found = {"seconds": seconds / run.steps, "compile": compiling, "memory": memory}
        rows.append({"name": run.name, **found, **targets})
    return rows


def _first_call(run):
    """A call that waits for its result, that result, the time to compile, and XLA's peak bytes."""
    function, args, memory = run.function, run.args, None
    if run.jit:
        args = jax.block_until_ready(jax.device_put(args))
    start = time.perf_counter()
    if run.jit:
        function = jax.jit(function).lower(*args).compile()
        compiled = time.perf_counter()
        if analysis := function.memory_analysis():
            memory = analysis.temp_size_in_bytes + analysis.output_size_in_bytes

    def call():
        return jax.block_until_ready(function(*args))

    output = call()
    return call, output, (compiled if run.jit else time.perf_counter()) - start, memory


def _check_answers(case, outputs):
    answers = [
        (run.name, jax.tree.leaves(run.answer(output)))
        for run, output in zip(case.runs, outputs, strict=True)
        if run.answer is not None
    ]
    for name, leaves in answers:
        for ours, theirs in zip(answers[0][1], leaves, strict=True):
            ours, theirs = np.asarray(ours).squeeze(), np.asarray(theirs).squeeze()
            limit = case.tolerance * np.abs(ours[np.isfinite(ours)]).max(initial=0)
            message = f"{case.title}: {name} disagrees with {answers[0][0]}"
            np.testing.assert_allclose(theirs, ours, 0, limit, equal_nan=False, err_msg=message)
    if case.check is not None:
        case.check(*outputs)


def _best_times(calls):
    """The shortest time of each call. They take turns, so that a busy spell slows all alike."""
    best, spent = np.full(len(calls), np.inf), np.zeros(len(calls))
    for round_ in range(1, _FEWEST_ROUNDS + 1):
        for i, call in enumerate(calls):
            while True:
                start = time.perf_counter()
                call()
                seconds = time.perf_counter() - start
                best[i], spent[i] = min(best[i], seconds), spent[i] + seconds
                if spent[i] >= _SECONDS_A_RUN * round_ / _FEWEST_ROUNDS:
                    break
    return best.tolist()


def _traced_peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
