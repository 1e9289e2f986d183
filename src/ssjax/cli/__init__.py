"""The `ssjax` command: argument parsing and printing only."""

from ssjax.cli.commands import main

__all__ = ["main"]
