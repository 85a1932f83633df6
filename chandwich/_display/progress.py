"""The progress bar."""

from collections.abc import Iterable, Iterator
from time import monotonic
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")
DELAY = 2.0


def tracked(items: Iterable[_Item], description: str, show: bool) -> Iterator[_Item]:
    """Yield `items`, with a bar once the work on them has run for `DELAY` seconds."""
    work = list(items)
    start = monotonic()
    for done, item in enumerate(work):
        # A bar costs a lock and a thread to set up, so quick work never makes one.
        if show and monotonic() - start >= DELAY:
            yield from tqdm(work[done:], description, len(work), leave=False, initial=done)
            return
        yield item
