"""`make train`: bound and publish, then train on that version, each as its real DAG."""

from __future__ import annotations

import re

from include import sample
from include.local.home import HOME
from include.local.run import bound_and_tell, explain_failure, options_from_make, run_in_airflow


def main() -> int:
    """Run both DAGs, and return the exit code."""
    variables, conf = options_from_make()
    epsilon = variables.pop("BOUNDING_EPSILON", None)
    if epsilon is not None and not re.fullmatch(r"\d+\.?\d*|\.\d+", epsilon):
        raise SystemExit("error: EPSILON must be a number.")
    if code := bound_and_tell(variables, conf):
        return code
    print()
    if "BOUNDING_INPUT" not in variables:
        variables.setdefault("BOUNDING_PUBLIC_TEST", str(sample.ensure_public_test(HOME / "public-test.parquet")))
    outcome, log = run_in_airflow("train_with_dp", variables, {"epsilon": float(epsilon)} if epsilon else {})
    if outcome.get("state") != "success":
        return explain_failure(outcome, log)
    skipped = outcome["reports"][-1]["message"]
    print("", *([f"Skipped: {skipped}"] if skipped else outcome["returned"]["train"]["lines"]), sep="\n")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
