"""Options are declared once: every caller takes them, and a mistake is named before anything runs."""

import inspect
import re
import subprocess
import sys
from dataclasses import fields
from datetime import timedelta
from functools import partial

import pytest

from contribution_bounding import BoundingError, bound, operators
from contribution_bounding.cli.arguments import build_parser
from contribution_bounding.compat import DAG
from contribution_bounding.operators.arguments import AIRFLOW_NAMES, TaskArguments
from contribution_bounding.options import OPTIONS, Options
from tests.support.helpers import PROJECT, manifests, table, write

PLACES = {"source": "/in", "destination": "/out"}
WAYS = {
    "operator": partial(operators.ContributionBoundingOperator, task_id="t", **PLACES),
    "partial": partial(operators.ContributionBoundingOperator.partial, task_id="t", **PLACES),
    "group": partial(operators.contribution_bounding_group, **PLACES),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("mistake", "error", "advice"),
    [
        ({"owner_column": "to"}, TypeError, "Did you mean 'owner_columns'"),
        ({"capacites": {"secret": 0}}, TypeError, "Did you mean 'capacities'"),
        ({"mode": "apend"}, BoundingError, "Did you mean 'append'"),
        ({"order": "optimum"}, BoundingError, "Did you mean 'optimal'"),
        ({"max_epsilon": -1}, BoundingError, "max_epsilon must be a number from 0"),
        ({"retain_for": "12 months"}, BoundingError, 'text such as "365d"'),
        ({"on_changed": "upsert"}, BoundingError, "one of: keep, update"),
        ({"engine": "Spark"}, BoundingError, "Did you mean 'spark'"),
        ({"on_missing_owner": "ignore"}, BoundingError, "one of: drop, error, keep"),
    ],
)
def test_a_wrong_name_or_choice_fails_while_the_dag_is_parsed(way, mistake, error, advice):
    with DAG("parsed", schedule=None), pytest.raises(error, match=advice) as raised:
        WAYS[way](capacity=1, **mistake)
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"retain_for": timedelta(days=9), "time_column": "at"}, "retain_for is for mode 'append'"),
        ({"on_changed": "update", "time_column": "at"}, "is for mode 'append'"),
        ({"retain_for": "9d", "mode": "append"}, "retain_for needs time_column"),
        ({"on_changed": "update", "mode": "append"}, "needs time_column"),
        ({"on_duplicate": "first", "engine": "spark"}, "needs the local engine"),
        ({"on_duplicate": "first", "source": None, "sql": "SELECT 1"}, "is for files"),
    ],
)
def test_options_that_cannot_go_together_fail_while_the_dag_is_parsed(given, cause):
    with DAG("parsed", schedule=None), pytest.raises(BoundingError, match=cause):
        WAYS["group"](capacity=1, **given)


def test_the_group_takes_must_exist_and_on_changed_from_default_args():
    defaults = {"must_exist": True, "on_changed": "update", "time_column": "at"}
    with DAG("parsed", schedule=None, default_args=defaults):
        task = WAYS["group"](capacity=1, mode="append").get_child_by_label("bound")
    assert {name: task.argument(name) for name in defaults} == defaults


def test_a_wrong_choice_in_default_args_fails_too():
    with DAG("parsed", schedule=None, default_args={"order": "optimum"}), pytest.raises(BoundingError, match="optimal"):
        WAYS["operator"](capacity=1)


@pytest.mark.parametrize(
    ("given", "advice"),
    [({"capacity": 1, "retries": 2}, "'retries'. Give it .* in default_args"), ({}, "needs the argument 'capacity'")],
)
def test_the_group_says_where_a_task_s_argument_goes_and_what_it_lacks(given, advice):
    with DAG("parsed", schedule=None), pytest.raises(TypeError, match=advice):
        WAYS["group"](**given)


def test_a_template_in_any_syntax_waits_for_the_run():
    with DAG("parsed", schedule=None):
        group = WAYS["group"](capacity=1, order="{{ params.order }}", mode="[[ params.mode ]]")
    assert group.get_child_by_label("bound").mode == "[[ params.mode ]]"


def test_the_function_names_the_right_option():
    with pytest.raises(TypeError, match="Did you mean 'owner_columns'"):
        bound(table(["a"]), 1, owner_column="owners")


@pytest.mark.parametrize("name", OPTIONS)
def test_every_caller_and_the_docs_know_every_option(name):
    given = build_parser().parse_args(["bound", "in", "--output=out", "--capacity=1"])
    assert name in vars(given)
    for caller in (bound, operators.ContributionBoundingOperator.__init__, operators.contribution_bounding_group):
        assert name in inspect.signature(caller).parameters
        assert f":param {name}:" in caller.__doc__
    assert name in {item.name for item in fields(Options)} | {"capacities", "ownership"}
    assert f"`{OPTIONS[name].flag}`" in (PROJECT / "docs/reference/options.md").read_text()


def test_type_checkers_are_told_of_all_that_airflow_takes():
    assert set(TaskArguments.__annotations__) >= AIRFLOW_NAMES - {"task_concurrency"}


TYPED = """
from contribution_bounding import bound
from contribution_bounding.operators import ContributionBoundingOperator as Bound, contribution_bounding_group as group

bound("in", 1, order="optimal", owner_columns=["a", "b"], seed=3)
Bound(task_id="t", source="in", destination="out", capacity="{{ params.b }}", order="{{ params.order }}", retries=2)
group(source="in", destination="out", capacity=2, default_args={}).output
bound("in", 1, order="optimum")  # wrong
bound("in", 1, owner_column="a")  # wrong
bound("in", 1, seed="3")  # wrong
Bound(task_id="t", source="in", destination="out", capacity=1, owner_column="a")  # wrong
Bound(task_id="t", source="in", destination="out")  # wrong
group(source="in", destination="out", capacity=2, retries=1)  # wrong
"""


@pytest.mark.slow
@pytest.mark.system
def test_a_type_checker_sees_every_argument(tmp_path):
    (program := tmp_path / "typed.py").write_text(TYPED)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", program], cwd=PROJECT, capture_output=True, text=True, check=False
    )
    wrong = [str(number) for number, line in enumerate(TYPED.splitlines(), 1) if line.endswith("# wrong")]
    assert re.findall(r"typed.py:(\d+): error", done.stdout) == wrong, done.stdout


@pytest.mark.slow
def test_the_group_s_output_is_the_published_version(airflow, tmp_path):
    source = write(tmp_path / "in.parquet", table(["a", "a", "b"]))
    body = f"""
        group = contribution_bounding_group(source="{source}", destination="{tmp_path}/dataset", capacity=1)
        task(lambda published: published["uri"], task_id="use")(group.output)
    """
    run = airflow.run(airflow.dag(body))
    assert run.returned("use") == str(tmp_path / "dataset" / manifests(tmp_path / "dataset")[0]["path"])
