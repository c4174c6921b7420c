"""Each operator alone, and the group under faults."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from msgspec.structs import replace

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.publishing.versions import describe_version, open_version
from contribution_bounding.results.steps import Extracted, RecordCount
from tests.support.helpers import MARKER, manifests, read_version, table, write
from tests.support.pipeline import Attempt

pytestmark = pytest.mark.slow
RECORDS = table([["a", MARKER]] * 8 + [["b"]], text=[MARKER] * 9)


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "in.parquet", RECORDS)


@pytest.fixture
def dataset(tmp_path):
    return tmp_path / "dataset"


@pytest.mark.parametrize("native", [False, True])
def test_rendered_options(airflow, source, tmp_path, native):
    values = {"number": 5, "text": "5", "true": True, "fraction": 2.5, "empty": ""}
    body = f"""
        for name in {list(values)}:
            ContributionBoundingOperator(
                task_id=name, source="{source}", destination="{tmp_path}/" + name, retries=2, retry_delay=0,
                capacity="{{{{ params['" + name + "'] }}}}", max_rounds="{{{{ None }}}}", seed="{{{{ 0 }}}}",
            )
    """
    run = airflow.run(airflow.dag(body, params=values, render_template_as_native_obj=native))
    assert {name for name, state in run.states.items() if state == "failed"} == {"true", "fraction", "empty"}
    assert {run.tries(name) for name in values} == {1}
    number, text = (pq.read_table(tmp_path / name / "bounded.parquet") for name in ("number", "text"))
    assert (number, len(number)) == (text, 6)


def test_each_operator_works_alone(airflow, source, dataset, tmp_path):
    body = f"""
        path = ObjectStoragePath("file://{source}")
        ExtractRecordsOperator(task_id="extract", source=path, destination="{tmp_path}/x")
        CheckContributionBoundsOperator(task_id="check", source="{source}", capacity=8)
        CheckContributionBoundsOperator(task_id="check_less", source="{source}", capacity=7)
        PublishDatasetOperator(task_id="publish", source="{source}", destination="{dataset}", capacity=8)
        PublishDatasetOperator(task_id="publish_less", source="{source}", destination="{dataset}", capacity=7)
        PublishDatasetOperator(task_id="publish_blind", source="{source}", destination="{dataset}")
    """
    run = airflow.run(airflow.dag(body))
    assert {name for name, state in run.states.items() if state == "success"} == {"extract", "check", "publish"}
    assert pq.read_table(run.returned("extract")["uri"]).to_pylist() == RECORDS.to_pylist()
    (manifest,) = manifests(dataset)
    assert (manifest["max_contribution"], manifest["options"]["order"], len(run.events)) == (8, None, 1)
    assert source.exists()


def test_a_check_that_lacks_the_per_user_capacities_refuses(airflow, source, tmp_path):
    body = f"""
        bound = ContributionBoundingOperator(
            task_id="bound", source="{source}", destination="{tmp_path}/x", capacity=2, capacities={{"b": 0}}
        )
        CheckContributionBoundsOperator(task_id="check", source=bound.output)
    """
    assert "Give them to this task too" in airflow.run(airflow.dag(body)).message


@pytest.mark.parametrize(("after", "failing"), [("bound", "check"), ("check", "publish")])
def test_a_corrupted_bounded_file_is_not_published_nor_retried(airflow, source, dataset, after, failing):
    body = f"""
        group = contribution_bounding_group("g", source="{source}", destination="{dataset}", capacity=2)

        @task
        def corrupt(result):
            import shutil
            shutil.copy("{source}", result["uri"])

        corrupt(group.get_child_by_label("{after}").output) >> group.get_child_by_label("{failing}")
    """
    run = airflow.run(airflow.dag(body, default_args={"retries": 2, "retry_delay": 0}))
    assert (run.state, run.states[failing], run.tries(failing)) == ("failed", "failed", 1)
    assert (list(dataset.rglob("*.*")), run.events, airflow.staged()) == ([], [], [])


def test_an_empty_extract_does_not_replace_the_latest_version(airflow, source, dataset):
    dag = airflow.group(source=source, destination=dataset, capacity=2)
    airflow.run(dag)
    write(source, RECORDS.slice(0, 0))
    run = airflow.run(dag)
    assert (run.state, len(manifests(dataset))) == ("failed", 1)
    assert "Failed check: The result is not empty. No record was kept" in run.message


@pytest.mark.parametrize(
    "cleared", [["bound"], ["publish"], ["extract", "bound", "check", "publish", "remove_staging"]]
)
def test_a_finished_run_that_is_cleared_releases_no_second_selection(airflow, source, dataset, cleared):
    run = airflow.run(airflow.group(source=source, destination=dataset, capacity=2))
    before = manifests(dataset)
    write(source, table(["x", "y"]))
    run.clear_and_rerun(*cleared)
    assert (set(run.states.values()), manifests(dataset), airflow.staged()) == ({"success"}, before, [])
    assert {event["version"] for _, event in run.events} == {1}


@pytest.mark.parametrize("cleared", [["check", "publish", "remove_staging"], ["check", "publish"]])
def test_a_failed_run_that_is_cleared_extracts_again(airflow, source, dataset, cleared):
    run = airflow.run(airflow.group(source=source, destination=dataset, capacity=2, min_share_kept=0.5))
    assert (run.states["check"], airflow.staged()) == ("failed", [])
    write(source, table(["x", "y"]))
    run.clear_and_rerun(*cleared)
    assert (set(run.states.values()), airflow.staged()) == ({"success"}, [])
    assert read_version(dataset, manifests(dataset)[0])["owners"].to_pylist() == ["x", "y"]


def test_a_mapped_group_publishes_each_dataset_under_an_alias(airflow, source, tmp_path):
    body = f"""
        @task_group
        def each(destination, capacity):
            contribution_bounding_group(source="{source}", destination=destination, capacity=capacity)

        each.expand_kwargs([{{"destination": "{tmp_path}/" + str(n), "capacity": n}} for n in (1, 2)])
    """
    run = airflow.run(airflow.dag(body))
    assert [manifests(tmp_path / name)[0]["max_contribution"] for name in "12"] == [1, 2]
    assert sorted(uri for uri, _ in run.events) == [(tmp_path / name).as_uri() for name in "12"]
    assert not airflow.staged()


def test_form_values_stay_text(airflow, tmp_path):
    column = "<script>'; DROP TABLE x; --\"{{ 7 }}"
    source = write(tmp_path / "in.parquet", RECORDS.rename_columns(["record_id", column, "text"]))
    body = f"""
        contribution_bounding_group(
            source="{tmp_path}/../{tmp_path.name}/{source.name}", destination="{tmp_path}/sets/{{{{ params.name }}}}",
            capacity=1, owner_columns="{{{{ params.column }}}}",
        )
    """
    dag = airflow.dag(body, params={"name": "a", "column": column})
    assert airflow.run(dag, {"name": "it's <b>"}).state == "success"
    assert "'..'" in airflow.run(dag, {"name": "../elsewhere"}).message
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.parquet", "sets"]
    assert len(manifests(tmp_path / "sets" / "it's <b>")) == 1


def test_xcom_stays_a_few_kilobytes(airflow, source, dataset):
    dag, sizes = airflow.group(source=source, destination=dataset, capacity=1), []
    for users in (100, 1_000_000):
        write(source, table(np.arange(users)))
        sizes.append(airflow.run(dag).xcom_bytes())
    assert sizes[0] <= sizes[1] < min(sizes[0] + 200, 5000)


def test_input_staging_and_publication_on_s3(airflow, source, bucket):
    bucket.fs.put_file(str(source), f"{bucket.path}/in/day 1.parquet")
    bucket.fs.pipe_file(f"{bucket.path}/caps.csv", b"user_id,capacity\nb,0\n")
    places = {"source": "in/*.parquet", "destination": "out", "staging": "staging", "capacities": "caps.csv"}
    run = airflow.run(
        airflow.group(**{name: str(bucket / path) for name, path in places.items()}, capacity=2, mode="append")
    )
    dataset = Dataset(bucket / "out")
    assert (run.state, open_version(dataset, dataset.manifests()[0]).row_count) == ("success", 2)
    assert [uri for uri, _ in run.events] == [f"s3://{bucket.path}/out"]
    assert not (bucket / "staging").exists()


def test_records_ownership_and_capacities_from_postgres(airflow, postgres, dataset):
    with postgres.connect() as connection:
        connection.execute(
            """
            CREATE TABLE papers AS SELECT n AS id, 'title ' || n AS title, timestamptz '2026-01-01' AS at
                FROM generate_series(1, 6) n;
            CREATE TABLE authors AS SELECT n AS id, 'u' || n % 2 AS owner, -n AS rank FROM generate_series(1, 6) n;
            CREATE TABLE caps AS SELECT 'U1' AS user_id, 2::numeric AS capacity;
            """
        )
    dag = airflow.group(
        conn_id="warehouse",
        sql="SELECT * FROM papers WHERE at >= :window_start AND at < :window_end AND title <> :skip",
        parameters={"skip": "title 6"},
        ownership_sql="SELECT * FROM authors",
        capacities_sql="SELECT * FROM caps WHERE user_id <> :skip",
        id_column="id",
        order="preference",
        capacity=1,
        destination=dataset,
    )
    assert airflow.run(dag).state == "success"
    assert read_version(dataset, manifests(dataset)[0])["id"].to_pylist() == [3, 4, 5]


@pytest.fixture
def assert_nothing_leaks(airflow, dataset, capfd, caplog):
    def run_and_search(*cases):
        for arguments, state, tries in cases:
            run = airflow.run(airflow.group(destination=dataset, capacity=2, **arguments))
            assert (run.state, run.tries("extract")) == (state, tries)
        logged = "".join(capfd.readouterr()) + caplog.text
        assert "Published version" in logged
        for text in (airflow.everything_stored(), logged, json.dumps(manifests(dataset))):
            assert "marker-" not in text

    return run_and_search


def test_no_user_id_or_content_is_stored_or_logged(assert_nothing_leaks, source):
    own = [{"type": "expect_column_values_to_not_be_in_set", "kwargs": {"column": "text", "value_set": [MARKER]}}]
    ragged = source.with_name("ragged.csv")
    ragged.write_text(f"record_id,owners\n1,{MARKER},{MARKER}\n")
    assert_nothing_leaks(
        ({"source": source, "capacities": {MARKER: 1}, "missing_values": [MARKER + "x"]}, "success", 1),
        ({"source": source, "exempt": [MARKER], "known_users": [MARKER + "x", "a"]}, "success", 1),
        ({"source": source, "capacities": {MARKER: -1}}, "failed", 1),
        ({"source": source, "expectations": own}, "failed", 1),
        ({"source": ragged}, "failed", 1),
    )


def test_no_value_or_password_of_a_database_is_stored_or_logged(assert_nothing_leaks, postgres, source, monkeypatch):
    monkeypatch.setenv("AIRFLOW_CONN_WRONG", postgres.as_connection(login="nobody"))
    query = "SELECT {} AS record_id, 'marker' || '-4711@secret.example' AS owners".format
    exempt = "SELECT 'marker' || '-4711' AS user_id"
    known = "SELECT 'b' AS user_id"
    assert_nothing_leaks(
        ({"conn_id": "warehouse", "sql": query(1)}, "success", 1),
        ({"source": source, "conn_id": "warehouse", "exempt_sql": exempt, "known_users_sql": known}, "success", 1),
        ({"conn_id": "warehouse", "sql": query("('marker' || '-4711')::int")}, "failed", 1),
        ({"conn_id": "wrong", "sql": query(1)}, "failed", 2),
    )


def test_an_unforeseen_error_is_retried_and_its_message_withheld(airflow, source, dataset, monkeypatch, capfd):
    def fail(*arguments, **named):
        raise KeyError(MARKER)

    monkeypatch.setattr("contribution_bounding.selection.solve.select", fail)
    run = airflow.run(airflow.group(source=source, destination=dataset, capacity=2))
    assert (run.state, run.tries("bound")) == ("failed", 2)
    assert "KeyError at" in run.message
    assert MARKER not in "".join(capfd.readouterr()) + run.message


def test_lineage_names_tables_and_files_but_no_query_or_connection(airflow, postgres, tmp_path):
    from contribution_bounding.operators import ExtractRecordsOperator, PublishDatasetOperator
    from contribution_bounding.operators.lineage import lineage_of

    def named(task, result):
        lineage = lineage_of(task, None, result)
        assert "marker" not in repr(lineage)
        return [(item.namespace, item.name) for item in (*lineage.inputs, *lineage.outputs)]

    query = f"SELECT * FROM mail WHERE at < :window_end AND sender <> '{MARKER}'"
    extract = ExtractRecordsOperator(task_id="e", conn_id="warehouse", sql=query, destination="/x")
    assert named(extract, Extracted(uri="/x/records.parquet", summary=RecordCount(1), origin="", from_sql=True)) == [
        (f"postgres://127.0.0.1:{postgres.port}", f"{postgres.database}.public.mail"),
        ("file", "/x/records.parquet"),
    ]
    publish = PublishDatasetOperator(task_id="p", source={"uri": "/x/kept.parquet"}, destination="s3://lake@b/set")
    (attempt := Attempt(tmp_path, RECORDS, capacity=1)).complete()
    published = describe_version(attempt.dataset, attempt.dataset.manifests()[0])
    assert named(publish, replace(published, dataset="s3://lake@b/set"))[1] == ("s3://b", "set")
    assert (
        lineage_of(publish, None, published).outputs[0].outputFacets["outputStatistics"].rowCount == published.records
    )


@pytest.mark.parametrize(
    ("uri", "kind"),
    [
        ("abfss://box@lake.dfs.core.windows.net", "ABFSS"),
        ("abfs://login@box@lake.dfs.core.windows.net", "ABFSS"),
        ("wasbs://box@lake.blob.core.windows.net", "WASBS"),
    ],
)
def test_lineage_names_a_file_on_azure_as_the_client_does(uri, kind):
    from contribution_bounding.operators import ExtractRecordsOperator
    from contribution_bounding.operators.lineage import lineage_of

    expected = getattr(pytest.importorskip("openlineage.client.naming.dataset"), kind)("box", "lake", "mail/in.parquet")
    task = ExtractRecordsOperator(task_id="e", source=f"{uri}/mail/in.parquet", destination="/x")
    (source,) = lineage_of(task, None, None).inputs
    assert source.namespace == expected.get_namespace()
    assert source.name == expected.get_name()


def test_lineage_carries_the_checks_of_a_failed_task_and_no_id(tmp_path):
    from openlineage.client.serde import Serde

    from contribution_bounding.operators import CheckContributionBoundsOperator
    from contribution_bounding.operators.lineage import lineage_of

    own = {"type": "expect_column_values_to_be_in_set", "kwargs": {"column": "text", "value_set": [f"{MARKER}!"]}}
    result = Attempt(tmp_path, RECORDS, capacity=1).bound().check(expectations=[own]).result
    task = CheckContributionBoundsOperator(task_id="c", source=f"/exports/{MARKER}/kept.parquet", capacity=1)
    sent = Serde.to_dict(lineage_of(task, None, result).inputs[0])
    found = {item["assertion"]: item["success"] for item in sent["inputFacets"]["dataQualityAssertions"]["assertions"]}
    assert found["within_capacity"] is True
    assert found["own_1: expect_column_values_to_be_in_set"] is False
    assert "marker" not in str(sent)


def test_opt_outs_hold_through_default_args_and_never_vanish(airflow, source, dataset, tmp_path):
    (opt_outs := tmp_path / "capacities.csv").write_text("user_id,capacity\nb,0\n")
    body = f"""
        contribution_bounding_group(source="{source}", destination="{dataset}", capacity=2)
        forgetful = task(lambda: None, task_id="forgetful")()
        for name, given in (("from_task", forgetful), ("from_template", "{{{{ None }}}}")):
            ContributionBoundingOperator(
                task_id=name, source="{source}", destination="{tmp_path}", capacity=2, capacities=given, mode="replace"
            )
    """
    run = airflow.run(airflow.dag(body, default_args={"capacities": str(opt_outs), "mode": "reschedule"}))
    assert {name for name, state in run.states.items() if state != "success"} == {"from_task", "from_template"}
    assert run.message.count("yielded nothing") == 2
    assert read_version(dataset, manifests(dataset)[0])["owners"].to_pylist() == [["a", MARKER]] * 2


def test_a_record_that_passed_for_a_header_is_not_quoted_after_extraction(airflow, dataset, tmp_path):
    (source := tmp_path / "in.csv").write_text(f"1,{MARKER},hello\n2,b,bye\n")
    run = airflow.run(airflow.group(source=source, destination=dataset, capacity=1))
    assert "has no column 'owners'" in run.message
    assert MARKER not in run.message


def test_an_error_names_the_source_and_not_staging_whatever_the_text_around_it(airflow, dataset, tmp_path):
    source = write(tmp_path / "in.parquet", table(["a", "b"], [1, 1]))
    message = airflow.run(airflow.group(source=source, destination=dataset, capacity=1)).message
    assert message.startswith(f"the extract of {source}")
    assert "staging" not in message
