"""The command line that the RBPF's scripts share."""

import argparse
from pathlib import Path

import jax

import ssjax as sj


def run(experiment, description, filename):
    """Run `experiment`, which prints its table, and save the figure that it returns."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, help="the folder for the plot")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    experiment().savefig(out / filename, dpi=100)
