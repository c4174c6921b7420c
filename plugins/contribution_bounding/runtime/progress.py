"""Progress of long work: a bar on a terminal, periodic lines anywhere else."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 10.0
SECONDS_BETWEEN_FRAMES = 0.5


@contextmanager
def progress(activity: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts records as done. Quick work shows nothing."""
    done = 0
    finished = threading.Event()

    def advance(records: int) -> None:
        nonlocal done
        done += records

    def write_lines() -> None:
        started = time.monotonic()
        while not finished.wait(SECONDS_BETWEEN_LINES):
            of_total = f" of {total:,}" if total else ""
            amount = f"{done:,}{of_total} records, " if total or done else ""
            log.info("%s: %s%.0f s", activity, amount, time.monotonic() - started)

    def draw_bar() -> None:
        if finished.wait(SECONDS_BETWEEN_FRAMES):
            return
        from tqdm import tqdm

        layout = None if total or done else "{desc}: {elapsed}"
        with tqdm(
            desc=activity, total=total, initial=done, unit="", unit_scale=True, leave=False, bar_format=layout
        ) as bar:
            while not finished.wait(SECONDS_BETWEEN_FRAMES):
                bar.update(done - bar.n)

    # A thread of its own, so that one long kernel or query shows signs of life too.
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    reporter = threading.Thread(target=draw_bar if on_terminal else write_lines, daemon=True)
    reporter.start()
    try:
        yield advance
    finally:
        finished.set()
        reporter.join()
