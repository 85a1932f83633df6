"""Imports of the packages that extras provide."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which could not be imported. Install "
            f"chandwich's '{extra}' extra: in a checkout, pip install \".[{extra}]\"."
        ) from error
