"""Plots, as functions that take and return matplotlib axes. They need the `plot` extra."""

from ssjax.io.plot.diagnostics import residuals
from ssjax.io.plot.estimates import components, forecast
from ssjax.io.plot.events import contributions, report

__all__ = ["components", "contributions", "forecast", "report", "residuals"]
