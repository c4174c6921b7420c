"""Python work on several cores.

The pools of `multiprocessing` do not serve: Airflow's workers may be daemons, which it forbids to have children, a fork
is not safe beside threads, and a spawned child would run the user's script again.
"""

from __future__ import annotations

import itertools
import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection, Pipe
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
    idle: SimpleQueue[Connection] = SimpleQueue()

    def call(item: Item) -> Any:
        try:
            helper = idle.get_nowait()
        except Empty:
            helper = helpers.enter_context(_start_helper())
        failure, result = "it has died, perhaps for lack of memory.", None
        with suppress(ConnectionError, EOFError):
            helper.send((work, item))
            failure, result = helper.recv()
        if failure:
            raise TransientError(f"A helper process failed: {failure} With BOUNDING_THREADS=1 there is none.")
        idle.put(helper)
        return result

    with ExitStack() as helpers:
        yield from in_order(call, itertools.chain(first, iterator))


@contextmanager
def _start_helper() -> Iterator[Connection]:
    ours, theirs = Pipe()  # and not its standard output, where anything may print
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, str(theirs.fileno())],
            pass_fds=[theirs.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,  # a warning could quote data
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "PYTHONSAFEPATH": "1"},
        )
    with process, ours:
        yield ours


def _serve(parent: Connection) -> None:
    """Answer calls until the connection is closed, as it also is when the parent is killed."""
    with suppress(EOFError):
        while True:
            work, item = parent.recv()
            try:
                parent.send((None, work(item)))
            except Exception as error:
                parent.send((describe_safely(error), None))


if __name__ == "__main__":
    with collect_garbage_seldom():
        _serve(Connection(int(sys.argv[1])))
