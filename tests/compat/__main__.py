"""`make test-compat`, or `make test-compat ONLY="floors 3.3.1"`."""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.compat.environments import ENVIRONMENTS
from tests.support.helpers import PROJECT

# Beside the quick tests, those in which Airflow's version matters.
IN_AIRFLOW = (
    "test_shipped or test_guards or test_login or TestPostgres or a_further_run or is_cleared or mapped or on_s3"
    " or mistyped_share or past_its_limits or no_field_is_one"
)
OF_LIBRARIES = "test_they_agree or test_random_graphs or test_shared_orders"  # and those of Arrow, NumPy and Numba
ON_SPARK = "test_append_runs_on_either_engine"


def passes_tests(environment):
    # Old libraries warn about each other. The release's surface includes Airflow's own, so it is held in `make test`.
    command = [environment.interpreter, "-m", "pytest", "-q", "-n2", "--dist=loadfile", "-o", "filterwarnings=ignore"]
    slow = " or ".join([IN_AIRFLOW, OF_LIBRARIES, *([ON_SPARK] if environment.runs_spark else [])])
    command += ["-k", f"(not slow or {slow}) and not test_surface and not test_training"]
    return subprocess.run(command, cwd=PROJECT, env=environment.variables, check=False).returncode == 0


def relay(interpreters):
    """They take turns to add to one dataset, and each verifies all versions. It must end as if one had done it all."""

    def after_turns(takers):
        with tempfile.TemporaryDirectory() as folder:
            for day, python in enumerate(takers):
                printed = subprocess.check_output([python, "-m", "tests.compat.relay", folder, str(day)], cwd=PROJECT)
            return printed

    turns = [*interpreters, Path(sys.executable), *interpreters]
    return after_turns(turns) == after_turns([sys.executable] * len(turns))


def main(names):
    if set(names) - ENVIRONMENTS.keys():
        raise SystemExit(f"The environments are: {' '.join(ENVIRONMENTS)}")
    chosen, passed = [ENVIRONMENTS[name] for name in names or ENVIRONMENTS], {}
    for environment in chosen:
        title = f"{environment.name}, {'under its' if environment.constraints else 'with no'} constraints file"
        print(f"== {title}", flush=True)
        environment.build()
        passed[title] = passes_tests(environment)
    passed["each opens and continues what the others published"] = relay([item.interpreter for item in chosen])
    for title, has_passed in passed.items():
        print(f"{'passed' if has_passed else 'FAILED'}  {title}")
    return 0 if all(passed.values()) else 1


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
