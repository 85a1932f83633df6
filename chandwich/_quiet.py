"""Silence for the warnings that probing a user's function provokes.

``warnings.catch_warnings`` swaps global state, so two threads that overlap in it can leave
every warning off for good. Here one filter is shared, and it matches only in a thread that is
probing.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np

from chandwich._errors import ChandwichWarning

_probing = ContextVar("probing", default=False)
_lock = threading.Lock()


class _MatchesWhileProbing(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _probing.get() and not issubclass(category, ChandwichWarning)


class _ProbingWarning(Warning, metaclass=_MatchesWhileProbing):
    pass


_FILTER = ("ignore", None, _ProbingWarning, None, 0)


@contextmanager
def quietly() -> Iterator[None]:
    """Drop this thread's floating-point and other warnings, but for the package's own."""
    filters: Any = warnings.filters
    with _lock:
        filters.insert(0, _FILTER)
    token = _probing.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _probing.reset(token)
        with _lock, suppress(ValueError):
            filters.remove(_FILTER)
