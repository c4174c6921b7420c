"""Work on several cores. Arrow and the kernels release the GIL, and no pool is kept, so a fork is safe."""

from __future__ import annotations

import importlib
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from contribution_bounding.runtime.machine import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 8  # each holds a batch, and more would only wait for memory
SLICE = 1 << 19


def read_ahead(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the same items, none of which may be None, and fetch each while the one before is in use."""
    iterator = iter(items)
    with ThreadPoolExecutor(1) as pool:
        upcoming = pool.submit(next, iterator, None)
        while (item := upcoming.result()) is not None:
            upcoming = pool.submit(next, iterator, None)
            yield item


def in_order(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Do as `map` does, a few items ahead. Results and errors come in the items' order, with any number of threads."""
    iterator = iter(items)
    first = list(itertools.islice(iterator, 2))
    threads = min(MOST_THREADS, usable_cores()) if len(first) > 1 else 1
    if threads == 1:
        yield from map(work, itertools.chain(first, iterator))
        return
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in itertools.chain(first, iterator):
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def slices(count: int, size: int | None = None) -> list[tuple[int, int]]:
    """Return the start and the stop of slices that cover `count` items."""
    size = size or SLICE
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def in_slices(count: int, work: Callable[[int, int], object]) -> None:
    """Call `work(start, stop)` for slices that cover `count` items. Each must write only to its own."""
    deque(in_order(lambda ends: work(*ends), slices(count)), 0)


@contextmanager
def import_in_background(module: str) -> Iterator[None]:
    """Import a module in the background while the block runs.

    The block must import nothing that the module does. A failure is left for the real import to raise.
    """
    with ThreadPoolExecutor(1) as pool:
        pool.submit(importlib.import_module, module)
        yield
