"""Python work on several cores.

`multiprocessing` does not serve: Airflow's workers may be daemons, which it forbids to have children, a fork is not
safe beside threads, and a spawned child would run the user's script again.
"""

from __future__ import annotations

import itertools
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from contribution_bounding.core.errors import TransientError, describe_safely
from contribution_bounding.runtime.machine import collect_garbage_seldom, usable_cores
from contribution_bounding.runtime.threads import in_order

Item = TypeVar("Item")
Result = TypeVar("Result")
FEWEST_ITEMS = 4  # less work is done before a process has started


def in_processes(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Do as `map` does, with a process for each core. `work` must be a module's function, or a `partial` of one."""
    iterator = iter(items)
    first = list(itertools.islice(iterator, FEWEST_ITEMS))
    if len(first) < FEWEST_ITEMS or usable_cores() == 1:
        yield from map(work, itertools.chain(first, iterator))
        return
    idle: SimpleQueue[Any] = SimpleQueue()

    def call(item: Item) -> Any:
        try:
            helper = idle.get_nowait()
        except Empty:
            helper = helpers.enter_context(_start_helper())
        failure, result = "it has died, perhaps for lack of memory.", None
        with suppress(BrokenPipeError, EOFError, pickle.UnpicklingError):
            pickle.dump((work, item), helper.stdin)
            helper.stdin.flush()
            failure, result = pickle.load(helper.stdout)
        if failure:
            with suppress(BrokenPipeError):
                helper.stdin.close()
            raise TransientError(f"A helper process failed: {failure} With BOUNDING_THREADS=1 there is none.")
        idle.put(helper)
        return result

    with ExitStack() as helpers:
        yield from in_order(call, itertools.chain(first, iterator))


def _start_helper() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # a warning could quote data
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
    )


def _serve() -> None:
    """Answer calls until the input is closed, as it also is when the parent is killed."""
    while True:
        try:
            work, item = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            answer = None, work(item)
        except Exception as error:
            answer = describe_safely(error), None  # type: ignore[assignment]
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    with collect_garbage_seldom():
        _serve()
