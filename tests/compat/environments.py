"""The environments of `make test-compat`, and how each is built."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from tests.support.helpers import PROJECT

UV = Path(sys.executable).with_name("uv")
CONSTRAINTS = Path(os.environ.get("BOUNDING_CONSTRAINTS") or PROJECT.parent / "shared/constraints")
TEST_TOOLS = ["pytest>=8.2", "pytest-xdist>=3.5", "hypothesis>=6.100", "xxhash>=3.5", "playwright>=1.55"]
TEST_TOOLS += ["moto[server]>=5.0.11", "psycopg[binary]>=3.2", "polars>=1.20"]


@dataclass(frozen=True)
class Environment:
    name: str
    python: str
    pins: tuple[str, ...] = ()  # what matters most of Airflow's constraints, for a machine that lacks the file
    runs_spark: bool = False

    @property
    def interpreter(self):
        return PROJECT / ".venv-compat" / self.name / "bin/python"

    @property
    def variables(self):
        """Versions of Numba that share a cache can read each other's half-replaced kernels."""
        return os.environ | {"NUMBA_CACHE_DIR": str(self.interpreter.parents[1] / "kernels")}

    @property
    def constraints(self):
        file = CONSTRAINTS / f"airflow-{self.name}.txt"
        return file if file.exists() else None

    def build(self):
        def install(*arguments):
            command = [UV, "pip", "install", "--quiet", "--compile-bytecode", "--python", self.interpreter]
            subprocess.run([*command, *arguments], cwd=PROJECT, check=True)

        if not self.interpreter.exists():
            subprocess.run(
                [UV, "venv", "--quiet", "--python", find_python(self.python), self.interpreter.parents[1]], check=True
            )
        if self.name == "floors":
            chosen = ["--resolution", "lowest-direct", *self.pins]
        else:
            chosen = [f"apache-airflow=={self.name}", *(["-c", self.constraints] if self.constraints else self.pins)]
        install("-e", ".", "-r", "pyproject.toml", "--all-extras", *TEST_TOOLS, *chosen)


def find_python(version):
    """uv does not see the versions that pyenv has but has not activated. Given a number, it looks elsewhere."""
    root = subprocess.check_output(["pyenv", "root"], text=True).strip() if shutil.which("pyenv") else None
    return max(Path(root).glob(f"versions/{version}.*/bin/python"), default=version) if root else version


OLD = ("pandas==2.1.4", "numpy==1.26.4")
ENVIRONMENTS = {
    environment.name: environment
    for environment in (
        # Airflow 2.11.0 breaks with a later universal-pathlib, which its own constraints prevent.
        Environment("floors", "3.11", ("universal-pathlib==0.2.6",), runs_spark=True),
        Environment("2.11.2", "3.12", (*OLD, "pyarrow==22.0.0", "pyspark==4.1.1")),
        Environment("3.0.6", "3.12", (*OLD, "pyarrow==18.1.0", "pyspark==4.0.0"), runs_spark=True),
        Environment("3.1.8", "3.12", ("pandas==2.3.3",)),
        Environment("3.2.1", "3.12", ("pandas==2.3.3", "numpy==2.4.4", "pyarrow==23.0.1")),
        Environment("3.3.1", "3.13", ("pandas==3.0.5", "numpy==2.5.1", "pyarrow==25.0.0")),
    )
}
