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

ROOT = Path("/")


def usable_cores() -> int:
    if given := _setting("BOUNDING_THREADS"):
        return math.ceil(given)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _control_groups("cpu"):
        share = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(share) == 2 and share[0] > 0:
            allowed = min(allowed, math.ceil(share[0] / share[1]))
    return allowed


def usable_memory() -> float:
    """In bytes: the limit, and not what happens to be free, so that a retry decides alike."""
    if given := _setting("BOUNDING_MEMORY_GB"):
        return given * 1e9
    totals = re.findall(r"^(?:Mem|Swap)Total:\s*(\d+)", _text(ROOT / "proc/meminfo"), re.MULTILINE)
    limits = [1024.0 * sum(map(int, totals)) or math.inf]
    for folder in _control_groups("memory"):
        limits += _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")
    return min(limits)


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Large libraries make lasting objects as they load. Python would search those again and again, and at exit."""
    before = gc.get_threshold()
    gc.set_threshold(200_000)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _setting(name: str) -> float | None:
    text = os.environ.get(name, "").strip()
    if text and not (re.fullmatch(r"\d+(\.\d+)?", text) and float(text)):
        raise BoundingError(f"{name} must be a number above 0.")
    return float(text) if text else None


def _control_groups(controller: str) -> Iterator[Path]:
    """The process's own group and those above it, in cgroup v1 and v2. The limit of each holds."""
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
