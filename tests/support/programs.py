"""The interpreter and the command of each package, without the seconds that their imports take.

They are real processes, forked from one that has imported today's code. Use the plain interpreter for another release's
code, and to test what a start imports.
"""

import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support import fork_server
from tests.support.helpers import need_trainer

PROVIDER_IMPORTS = """
import contribution_bounding.cli, contribution_bounding.checks.suite, contribution_bounding.pipeline.withdraw
import pyarrow
contribution_bounding.bound(pyarrow.table({"owners": ["a"]}), 1)  # Numba loads most of itself at the first call
"""
TRAINER_IMPORTS = """
import pandas, torch._dynamo  # PyTorch imports that with the first optimiser
import bounded_training.cli, bounded_training.reference, bounded_training.trainer
from bounded_training import *
from dp_accounting.pld import privacy_loss_distribution as library
from fork_server import shared_between_forks
# It takes most of a small run, and many runs ask it the same.
library.from_mixture_gaussian_mechanism = shared_between_forks(library.from_mixture_gaussian_mechanism, folder)
"""
SHIM = """#!{python} -S
import sys
sys.path.insert(0, {support!r})
from fork_server import call
sys.exit(call({address!r}, {shim!r}, {first!r} + sys.argv[1:]))
"""


@dataclass(frozen=True)
class Programs:
    python: Path
    command: Path


@contextmanager
def forked_from(command, imports):
    """Yield stand-ins for an installed command and for the interpreter beside it."""
    with tempfile.TemporaryDirectory(prefix="bounding-") as name, socket.socket(socket.AF_UNIX) as listener:
        programs = Programs(Path(name, "python"), Path(name, command.name))
        listener.bind(address := f"{name}/socket")
        listener.listen()  # so a caller can connect at once, and waits for the imports
        common = {"support": str(Path(__file__).parent), "address": address, "shim": str(programs.python)}
        for shim, first in ((programs.python, []), (programs.command, [str(command)])):
            shim.write_text(SHIM.format(python=Path(sys.executable).resolve(), first=first, **common))
            shim.chmod(0o700)
        serve = [command.with_name("python"), fork_server.__file__, str(listener.fileno()), imports, name]
        with subprocess.Popen(serve, stdin=subprocess.PIPE, pass_fds=[listener.fileno()]):
            listener.close()  # if the server dies, callers fail and do not hang
            yield programs


@pytest.fixture(scope="session")
def provider():
    with forked_from(Path(sys.executable).with_name("contribution-bounding"), PROVIDER_IMPORTS) as programs:
        yield programs


@pytest.fixture(scope="session")
def trainer():
    with forked_from(need_trainer(), TRAINER_IMPORTS) as programs:
        yield programs
