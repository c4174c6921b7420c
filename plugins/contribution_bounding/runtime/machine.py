"""The cores and memory that this process may use, also inside a container."""

from __future__ import annotations

import atexit
import gc
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from contribution_bounding.errors import BoundingError
from contribution_bounding.settings import setting

ROOT = Path("/")


def usable_cores() -> int:
    """Return how many cores this process may use."""
    if given := _read_limit("THREADS"):
        return math.ceil(given)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _control_groups("cpu"):
        share = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(share) == 2 and share[0] > 0:
            allowed = min(allowed, math.ceil(share[0] / share[1]))
    return allowed


def usable_memory() -> float:
    """Return the limit in bytes, and not what happens to be free, so that a retry decides alike."""
    if given := _read_limit("MEMORY_GB"):
        return given * 1e9
    totals = re.findall(r"^(?:Mem|Swap)Total:\s*(\d+)", _text(ROOT / "proc/meminfo"), re.MULTILINE)
    limits = [1024.0 * sum(map(int, totals)) or math.inf]
    for folder in _control_groups("memory"):
        limits += _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")
    return min(limits)


@contextmanager
def collect_garbage_seldom() -> Iterator[None]:
    """Run the garbage collector less often inside the block, and not at all at exit.

    Large libraries make lasting objects as they load, which Python would otherwise search again and again.
    """
    before = gc.get_threshold()
    gc.set_threshold(200_000)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _read_limit(name: str) -> float | None:
    limit: float | None = setting(name)
    if limit is not None and not 0 < limit < math.inf:
        raise BoundingError(f"BOUNDING_{name} must be a number above 0.")
    return limit


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the process's own group and those above it, in cgroup v1 and v2. The limit of each holds."""
    for controllers, path in re.findall(r"^\d+:([^:]*):/(.*)$", _text(ROOT / "proc/self/cgroup"), re.MULTILINE):
        if not controllers or controller in controllers.split(","):
            mount = ROOT / "sys/fs/cgroup" / (controller if controllers else "")
            yield from (mount / inner for inner in (Path(path), *Path(path).parents))


def _numbers(*files: Path) -> list[int]:
    return [int(word) for file in files for word in re.findall(r"-?\d+", _text(file))]


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
