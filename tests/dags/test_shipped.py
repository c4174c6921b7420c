"""The DAGs in `dags/`, run for real."""

import copy
from datetime import UTC, datetime

import pytest

from contribution_bounding.report.page import render_page
from include import sample
from tests.support.helpers import MARKER, PROJECT, contributions, manifests, read_version, table, write

pytestmark = pytest.mark.slow


@pytest.fixture
def dataset(tmp_path, monkeypatch):
    monkeypatch.setenv("BOUNDING_OUTPUT", str(tmp_path / "dataset"))
    return tmp_path / "dataset"


def owners_of(records):
    return [[row["sender"], *filter(None, (row["recipients"] or "").split("; "))] for row in records.to_pylist()]


def test_the_sample_is_bounded_checked_and_published(airflow, dataset):
    run = airflow.run(airflow.shipped("bound_contributions"), {"capacity": 3, "seed": 5})
    assert (run.state, set(run.states.values())) == ("success", {"success"})
    (manifest,) = manifests(dataset)
    records = read_version(dataset, manifest)
    counts = contributions(owners_of(records))
    assert max(counts.values()) == manifest["max_contribution"] == 3
    assert all(counts[user] <= capacity for user, capacity in sample.capacities())
    assert len(records) == manifest["summary"]["upper_bound"] > 3000
    assert (manifest["options"]["order"], manifest["options"]["seed"]) == ("optimal", 5)
    assert manifest["run"]["run_id"] == run.run_id
    ((uri, event),) = run.events
    assert (uri, event["version"], event["uri"]) == (dataset.as_uri(), 1, str(dataset / manifest["path"]))
    assert not airflow.staged()


def test_the_four_operators_in_a_chain(airflow, tmp_path):
    code = (PROJECT / "dags/four_steps.py").read_text()
    run = airflow.run(airflow.load(code.replace("__file__", repr(f"{tmp_path}/dags/four_steps.py"))))
    assert run.states == dict.fromkeys(["extract", "bound", "check", "publish"], "success")
    (manifest,) = manifests(dataset := tmp_path / "output/four_steps/dataset")
    counts = contributions(owners_of(read_version(dataset, manifest)))
    assert max(counts.values()) == 4
    assert all(counts[user] <= capacity for user, capacity in sample.capacities())


def test_a_dag_that_has_run_its_queries_can_still_be_copied(airflow, dataset):
    dag = airflow.shipped("bound_contributions")
    assert airflow.run(dag).state == "success"
    assert copy.deepcopy(dag).task_ids == dag.task_ids


def test_two_runs_without_a_logical_date_give_two_versions(airflow, dataset, tmp_path, monkeypatch):
    monkeypatch.setenv("BOUNDING_INPUT", str(write(tmp_path / "in.parquet", table(["a"] * 5))))
    dag = airflow.shipped("bound_contributions")
    assert [airflow.run(dag, {"capacity": capacity}).result("publish").latest_version for capacity in (1, 2)] == [
        1,
        2,
    ]
    assert [manifest["records"] for manifest in manifests(dataset)] == [1, 2]


def test_a_misspelt_key_fails_the_run_and_is_named(airflow, dataset):
    run = airflow.run(airflow.shipped("bound_contributions"), {"capacty": 2})
    assert (run.state, run.tries("extract"), manifests(dataset)) == ("failed", 1, [])
    assert "capacty" in run.message


def test_the_deployment_limits_the_capacity_and_every_param_is_described(airflow, monkeypatch):
    from contribution_bounding.compat import ParamValidationError

    monkeypatch.setenv("BOUNDING_MAX_CAPACITY", "10")
    params = airflow.shipped("bound_contributions").params
    assert params.get_param("capacity").resolve(10) == 10
    with pytest.raises(ParamValidationError):
        params.get_param("capacity").resolve(11)
    assert all(params.get_param(name).description and params.get_param(name).schema["type"] for name in params)


def test_append_runs_take_their_interval_or_the_window_in_the_form(airflow, dataset, monkeypatch):
    monkeypatch.setenv("BOUNDING_MODE", "append")
    dag = airflow.shipped("bound_contributions")

    def days():
        return {time[:10] for time in read_version(dataset, manifests(dataset)[-1])["sent_at"].to_pylist()}

    airflow.run(dag, logical_date=datetime(2026, 1, 11, tzinfo=UTC))
    assert days() == {"2026-01-10"}
    airflow.run(dag, {"window_start": "2026-01-02T00:00:00Z", "window_end": "2026-01-04T00:00:00Z"})
    assert days() == {"2026-01-02", "2026-01-03", "2026-01-10"}

    dag = airflow.shipped("bound_contributions")  # without a server, a conf stays in the DAG object
    empty = airflow.run(dag, logical_date=datetime(2020, 1, 1, tzinfo=UTC))
    assert (empty.state, empty.states["publish"], empty.events, len(manifests(dataset))) == (
        "success",
        "skipped",
        [],
        2,
    )
    assert "The extract is empty" in empty.message
    assert not airflow.staged()


def test_the_operator_is_reused_in_another_pipeline(airflow, tmp_path, monkeypatch):
    monkeypatch.setenv("BOUNDING_EXAMPLE_OUTPUT", str(tmp_path))
    run = airflow.run(airflow.shipped("reuse_bounding_operator"))
    summary = run.result("bound").summary
    assert (run.state, summary.records_in, summary.max_contribution) == ("success", 60, 2)


def test_the_form_says_how_to_read_owners(airflow, dataset, tmp_path, monkeypatch):
    records = table(["Ana Roy, Bo Li and Cy Wu", "Li B", "Eve Oz"])
    monkeypatch.setenv("BOUNDING_INPUT", str(write(tmp_path / "in.parquet", records)))
    (aliases := tmp_path / "aliases.csv").write_text("alias,user_id\nLi B,Bo Li\n")
    for conf, users in (
        ({"owner_separator": [",", " and "]}, 5),
        ({"owner_separator": '[",", " and "]', "aliases": str(aliases)}, 4),
        ({"owner_pattern": r"[A-Z]\w+ [A-Z]\w*"}, 4),  # the alias is inherited
    ):
        run = airflow.run(airflow.shipped("bound_contributions"), conf)
        assert (run.message, manifests(dataset)[-1]["summary"]["users"]) == ("", users)


def test_a_withdrawal_by_hand_holds_in_later_runs_and_old_versions_go(airflow, dataset, tmp_path, monkeypatch):
    monkeypatch.setenv("BOUNDING_INPUT", str(write(tmp_path / "in.parquet", table([MARKER, "b@x.org"]))))
    monkeypatch.setenv("BOUNDING_KEEP_VERSIONS", "1")
    (users := tmp_path / "users.csv").write_text(f"user_id\n{MARKER}\n")
    airflow.run(airflow.shipped("bound_contributions"))
    run = airflow.run(airflow.shipped("withdraw_from_dataset"), {"users": str(users)})
    assert ([event["version"] for _, event in run.events], run.result("withdraw").records) == ([2], 1)
    assert airflow.run(airflow.shipped("bound_contributions")).result("publish").records == 1
    assert len(list(dataset.glob("versions/*"))) == 1
    assert "marker" not in str(run.reports)


def test_an_erasure_from_the_form_shows_its_receipt(airflow, dataset, tmp_path, monkeypatch):
    monkeypatch.setenv("BOUNDING_INPUT", str(write(tmp_path / "in.parquet", table([MARKER, "b@x.org"]))))
    (users := tmp_path / "users.csv").write_text(f"user_id\n{MARKER}\n")
    airflow.run(airflow.shipped("bound_contributions"))
    run = airflow.run(
        airflow.shipped("withdraw_from_dataset"), {"users": str(users), "delete": True, "reference": "007"}
    )
    run.clear_and_rerun("withdraw")
    assert run.returned("withdraw")["receipt"]["versions_deleted"] == [1]
    assert list(dataset.glob("versions/*")) == [dataset / manifests(dataset)[1]["path"]]
    page = render_page(run.reports, "erasure")
    assert "Deleted, for having held them: version 1." in page
    assert "version 2 is published, without 1 record" in page
    assert "Reference: 007" in page
    assert "marker" not in page
