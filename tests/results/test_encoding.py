"""Typed results from plain values."""

import subprocess
import sys

from tests.support.helpers import PROJECT

# In a process of its own, since the fault is a crash. A dataset's manifests are read side by side like this.
SIDE_BY_SIDE = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
from msgspec import defstruct
from contribution_bounding.core.documents import from_json

sys.setswitchinterval(1e-6)
start, total = threading.Barrier(4), 0

def read(kind):
    start.wait()
    return from_json({name: {"number": 1} for name in "abcde"}, kind).e.number

with ThreadPoolExecutor(4) as pool:
    for _ in range(300):
        kind = defstruct("Outer", [(name, defstruct("Inner", [("number", "int | None")])) for name in "abcde"])
        total += sum(pool.map(read, [kind] * 4))
print(total)
"""


def test_threads_may_meet_a_type_for_the_first_time_together():
    assert subprocess.check_output([sys.executable, "-c", SIDE_BY_SIDE], cwd=PROJECT, text=True) == "1200\n"
