"""Importing the optional packages that read binary files."""

import importlib
from types import ModuleType


def import_file_reader(module: str) -> ModuleType:
    """A module of the `files` extra, or an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This file needs {module}: pip install {module}.") from error
