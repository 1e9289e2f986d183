"""Reading and rewriting traced programs."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import PyTree

Carry = TypeVar("Carry")
Result = TypeVar("Result")
Body = Callable[[Carry, Any], tuple[Carry, Any]]
"""The body of a scan: from the carry and one input to the next carry and one output."""


class _Dependence(NamedTuple):
    """A program's equations, split by whether they depend on its arguments."""

    varying: set[Var]
    dependent: list[JaxprEqn]
    invariant: list[JaxprEqn]

    def varies(self, variable: Var | Literal) -> bool:
        return not isinstance(variable, Literal) and variable in self.varying


def _dependence(jaxpr: Jaxpr) -> _Dependence:
    split = _Dependence(varying=set(jaxpr.invars), dependent=[], invariant=[])
    for equation in jaxpr.eqns:
        if equation.effects or any(map(split.varies, equation.invars)):
            split.varying.update(equation.outvars)
            split.dependent.append(equation)
        else:
            split.invariant.append(equation)
    return split


def hoist_invariants(body: Body[Carry], carry: Carry, xs: PyTree) -> tuple[Body[Carry], PyTree]:
    """The body, closed over the results of its invariant equations, and its outputs' shapes.

    XLA's CPU back end does not move them out of a loop by itself. Without this, the gradient of a
    GP and a cycle takes 1.05 times as long.
    """
    x = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), xs)
    traced, shapes = jax.make_jaxpr(body, return_shape=True)(carry, x)
    jaxpr = traced.jaxpr
    split = _dependence(jaxpr)

    used = [variable for equation in split.dependent for variable in equation.invars]
    used += jaxpr.outvars
    hoisted = [
        variable
        for variable in used
        if not isinstance(variable, Literal) and not split.varies(variable)
    ]
    hoisted = list(dict.fromkeys(hoisted))

    prelude = jaxpr.replace(
        invars=[],
        outvars=hoisted,
        eqns=split.invariant,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    values = jaxpr_as_fun(ClosedJaxpr(prelude, traced.consts))()
    remainder = jaxpr.replace(constvars=hoisted, eqns=split.dependent)
    evaluate = jaxpr_as_fun(ClosedJaxpr(remainder, values))
    structure = jax.tree.structure(shapes)
    return lambda carry, x: structure.unflatten(evaluate(*jax.tree.leaves((carry, x)))), shapes


def varying_outputs(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """For each leaf of `function(*arguments)`, whether it is computed from the arguments."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    split = _dependence(traced.jaxpr)
    return jax.tree.structure(shapes).unflatten(map(split.varies, traced.jaxpr.outvars))


def with_derivative_of(quick: Callable[[], Result], full: Callable[[], Result]) -> Result:
    """`quick()`, except under differentiation, where it is `full()`."""
    # A custom derivative cannot see what a function closes over, so tracing makes it explicit.
    quick_program, shapes = jax.make_jaxpr(quick, return_shape=True)()
    full_program = jax.make_jaxpr(full)()

    @jax.custom_jvp
    def call(quick_inputs: list[Any], full_inputs: list[Any]) -> list[Any]:
        return eval_jaxpr(quick_program.jaxpr, quick_inputs)

    def differentiate(primals: Any, tangents: Any) -> Any:
        _, full_inputs = primals
        _, full_tangents = tangents
        changes = {
            position: tangent
            for position, tangent in enumerate(full_tangents)
            if not isinstance(tangent, SymbolicZero)
        }

        def evaluate(changing: dict[int, Any]) -> list[Any]:
            inputs = [changing.get(position, value) for position, value in enumerate(full_inputs)]
            return eval_jaxpr(full_program.jaxpr, inputs)

        changing = {position: full_inputs[position] for position in changes}
        return jax.jvp(evaluate, (changing,), (changes,))

    call.defjvp(differentiate, symbolic_zeros=True)
    return jax.tree.structure(shapes).unflatten(call(quick_program.consts, full_program.consts))
