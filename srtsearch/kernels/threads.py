"""Shares a compiled loop among threads, where a caller has allowed that and it pays."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

# Waking a thread takes as long as working through some of these.
VALUES_PER_THREAD = 40_000
_HELPERS = ContextVar[tuple[ThreadPoolExecutor, int] | None]("helpers", default=None)


@contextmanager
def on_cores(cores: int) -> Iterator[None]:
    with ThreadPoolExecutor(cores) as pool:
        token = _HELPERS.set((pool, cores))
        try:
            yield
        finally:
            _HELPERS.reset(token)


def in_parts(loop: Callable[..., Any], count: int, values: int, *arguments: Any) -> None:
    """Call `loop(*arguments, first, last)` on ranges that cover `count` items of `values`."""
    helpers = _HELPERS.get()
    if not helpers or (parts := min(helpers[1], count, values // VALUES_PER_THREAD)) < 2:
        loop(*arguments, 0, count)
        return
    own, *others = pairwise(count * part // parts for part in range(parts + 1))
    running = [helpers[0].submit(loop, *arguments, *each) for each in others]
    loop(*arguments, *own)
    for each in running:
        each.result()
