"""How one call is carried out. None of these choices changes a result beyond rounding."""

import equinox as eqx


class Plan(eqx.Module):
    """The defaults suit a program that the caller compiles once and runs many times."""

    brief: bool = eqx.field(static=True, default=False)
    """Whether compiling takes far longer than running, so that one general loop is best."""
    reuses_gain: bool = eqx.field(static=True, default=True)
    """Whether a loop for a converged gain may repay the time that it takes to compile."""
    skips_padding: bool = eqx.field(static=True, default=False)
    """Whether a loop may stop at the series' `length`, and leave zeros for the later rows."""
