"""`make run`: run the DAG once, and say how it went in a few lines."""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import from_json
from contribution_bounding.core.storage import locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.results.steps import Published
from contribution_bounding.results.summary import Summary
from contribution_bounding.wording import run_wording
from include.local.home import HOME, PROJECT, settings, without_other_airflow

PATH_OPTIONS = ("INPUT", "OUTPUT", "REGISTRY", "CAPACITIES", "ALIASES", "OWNERSHIP", "STAGING", "MODELS", "PUBLIC_TEST")
FORM_OPTIONS = ("CAPACITY", "ORDER", "MAX_ROUNDS", "SEED")


def options_from_make() -> tuple[dict[str, str], dict[str, Any]]:
    """Return the deployment's variables, and the run's conf."""
    given = {name[4:]: value for name, value in os.environ.items() if name.startswith("RUN_") and value}
    if "INPUT" in given:
        name = re.sub(r"\W", "-", Path(given["INPUT"]).name.partition(".")[0]).strip("-") or "data"
        given.setdefault("OUTPUT", str(PROJECT / "output" / name))
    for name in given.keys() & set(PATH_OPTIONS):
        if "://" not in given[name]:
            given[name] = os.path.abspath(Path(given[name]).expanduser())  # noqa: PTH100
    conf = {name.lower(): form_value(name, given.pop(name)) for name in FORM_OPTIONS if name in given}
    variables = {f"BOUNDING_{name}": value for name, value in given.items()}
    if "capacity" not in conf and (capacity := capacity_so_far(variables)):
        conf["capacity"] = capacity
    if "capacity" in conf and "BOUNDING_MAX_CAPACITY" not in os.environ | variables:
        variables["BOUNDING_MAX_CAPACITY"] = str(max(64, conf["capacity"]))  # whoever runs make is the deployment
    return variables, conf


def form_value(name: str, text: str) -> Any:
    """Return an option as the DAG's form takes it. A task's refusal would advise on the form, so refuse here."""
    if name == "ORDER":
        return text
    if not re.fullmatch(r"-?[0-9]+", text):
        raise SystemExit(f"error: {name} must be a whole number.")
    return int(text)


def capacity_so_far(variables: dict[str, str]) -> int | None:
    """Return the last capacity of an append dataset, since the form's default could withdraw records for good."""
    chosen = os.environ | variables
    if chosen.get("BOUNDING_MODE") != "append":
        return None
    output = chosen.get("BOUNDING_OUTPUT", str(PROJECT / "output" / "messages"))
    if "://" in output:
        raise SystemExit("error: MODE=append needs CAPACITY when OUTPUT is a URI.")
    try:
        manifests = Dataset(locate(output)).manifests()
    except BoundingError as error:
        raise SystemExit(f"error: {error}") from None
    return manifests[-1].options.get("capacity") if manifests else None


def run_in_airflow(dag_id: str, variables: dict[str, str], conf: dict[str, Any]) -> tuple[dict[str, Any], Path]:
    """Run a DAG in a process of its own, and return its outcome and the path of its log."""
    environment = without_other_airflow() | settings() | variables
    log = HOME / f"{dag_id}.log"
    print(f"Running the DAG {dag_id}. Airflow's log: {log}", flush=True)
    with tempfile.NamedTemporaryFile("r") as answer, log.open("w") as output:
        command = [sys.executable, "-m", "include.local.serverless", dag_id, json.dumps(conf), answer.name]
        subprocess.run(command, cwd=PROJECT, env=environment, stdout=output, stderr=output, check=False)
        return json.loads(answer.read() or "{}"), log


def explain_failure(outcome: dict[str, Any], log: Path) -> int:
    """Print why a run failed, and return the exit code."""
    messages = [report["message"] for report in outcome.get("reports", []) if report["message"]]
    problem = outcome.get("problem") or " ".join(messages) or f"the run failed. See {log}"
    # An option is advised as "owner_columns (--owner-column)", which the user of make knows as OWNER_COLUMNS.
    problem = re.sub(r"(\w+) \(--[\w-]+\)", lambda match: match[1].upper(), problem)
    print(f"error: {problem}", file=sys.stderr)
    return 2


def bound_and_tell(variables: dict[str, str], conf: dict[str, Any]) -> int:
    """Run the bounding DAG, print its summary, and return the exit code."""
    outcome, log = run_in_airflow("bound_contributions", variables, conf)
    if outcome.get("state") != "success":
        return explain_failure(outcome, log)
    if skipped := [report["message"] for report in outcome["reports"] if report["outcome"] == "skipped"]:
        print(next(filter(None, skipped), "Nothing was published."))
        return 0
    result = from_json(outcome["reports"][-1]["result"], Published)
    summary = from_json(result.summary, Summary)
    results = [report["result"] or {} for report in outcome["reports"]]
    cell_warnings = [warning for each in results for warning in each.get("cell_warnings", ())]
    print(
        "",
        *([run_wording.STARTS_DATASET] if result.version == 1 else []),
        *run_wording.summary_lines(summary),
        "",
        *run_wording.check_lines(result.checks),
        *run_wording.warning_lines([*cell_warnings, *result.warnings]),
        "",
        sep="\n",
    )
    print(f"Published version {result.version}: {result.uri}\nManifest: {result.manifest}")
    return 0


if __name__ == "__main__":
    raise SystemExit(bound_and_tell(*options_from_make()))
