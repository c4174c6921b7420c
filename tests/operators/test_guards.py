"""Each guard, with its argument given plainly, through `default_args`, and in each part of a mapped task."""

import pytest

from tests.support.helpers import manifests, read_version, table, write

pytestmark = pytest.mark.slow
OPERATORS = {
    "extract": "ExtractRecordsOperator",
    "bound": "ContributionBoundingOperator",
    "check": "CheckContributionBoundsOperator",
    "publish": "PublishDatasetOperator",
}
WAYS = {
    "plain": "{operator}(task_id=task_id, **rest, **given)",
    "default_args": "with TaskGroup('g' + task_id, default_args=given): {operator}(task_id=task_id, **rest)",
    "partial": "{operator}.partial(task_id=task_id, **rest, **given).expand(encoding=['utf-8'])",
    "expand": "{operator}.partial(task_id=task_id, **rest).expand(**{{k: [v] for k, v in given.items()}})",
    "expand_kwargs": "{operator}.partial(task_id=task_id, **rest).expand_kwargs([given])",
    "upstream": "{operator}.partial(task_id=task_id, **rest).expand_kwargs(sets(given))",
}


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "in.parquet", table([["a"], ["b"]]))


@pytest.mark.parametrize("way", WAYS)
def test_guards(airflow, source, tmp_path, way):
    (tmp_path / "caps.csv").write_text("user_id,capacity\nb,0\n")
    nothing = "'{{ None }}'" if way in ("default_args", "expand_kwargs") else "forgetful"  # no task's result fits there
    cases = [
        (step, name, nothing, "yielded nothing")
        for step in ("bound", "check", "publish")
        for name in ("capacities", "ownership")
    ]
    cases += [("publish", "capacities", "\"{{ '' }}\"", "yielded nothing")]
    cases += [
        (step, "capacities", repr(f"{tmp_path}/caps.csv"), "over their capacity") for step in ("check", "publish")
    ]
    if way != "default_args":  # there Airflow demands the required arguments of a mapped task only
        cases += [(step, "source", f"'{tmp_path}/x/{{{{ params.up }}}}/in.parquet'", "'..'") for step in OPERATORS]
    lines = ["forgetful = task(lambda: None, task_id='forgetful')()", "sets = task(lambda given: [given], task_id='s')"]
    for number, (step, name, value, _) in enumerate(cases):
        rest = {"source": str(source), "capacity": 1, "destination": f"{tmp_path}/out{number}"}
        for absent in (name, {"extract": "capacity", "check": "destination"}.get(step)):
            rest.pop(absent, None)
        lines += [
            f"task_id, rest, given = 't{number}', {rest}, {{'{name}': {value}}}",
            WAYS[way].format(operator=OPERATORS[step]),
        ]
    run = airflow.run(airflow.dag("\n".join(lines), params={"up": ".."}))
    started = [report for report in run.reports if report.outcome != "bypassed"]
    said = {report.task_id.rpartition(".")[2]: report.message or "" for report in started}
    assert [case for number, case in enumerate(cases) if case[3] not in said.get(f"t{number}", case[3])] == []
    # Airflow 2 does not even start a task that is expanded over an absent result.
    assert {run.states[f"t{number}"] for number in range(len(cases))} <= {"failed", "upstream_failed"}
    assert not list(tmp_path.glob("out*"))


def test_a_mapped_publisher_announces_each_version_and_may_be_told_that_nobody_opted_out(airflow, source, tmp_path):
    body = f"""
        partial = lambda **more: PublishDatasetOperator.partial(source="{source}", capacity=1, **more)
        partial(task_id="one", destination="{tmp_path}/a").expand(capacities=[None, None])
        partial(task_id="each").expand(destination=["{tmp_path}/b", "{tmp_path}/c"])
    """
    events = airflow.run(airflow.dag(body)).events
    assert sorted((uri[-1], event["version"]) for uri, event in events) == [("a", 1), ("a", 2), ("b", 1), ("c", 1)]


@pytest.mark.parametrize("separator", ["\n", "\r\n"])
def test_a_line_break_as_separator_survives_rendering(airflow, tmp_path, separator):
    source = write(tmp_path / "in.parquet", table([f"a, b{separator}c", "c"]))
    airflow.run(airflow.group(source=source, destination=tmp_path / "out", capacity=1, owner_separator=separator))
    (manifest,) = manifests(tmp_path / "out")
    assert (manifest["options"]["owner_separator"], len(read_version(tmp_path / "out", manifest))) == (separator, 1)


def test_workers_that_share_no_disk_are_refused_and_nothing_is_left(airflow, source, tmp_path):
    staging = f"{tmp_path}/disks/{{{{ ti.task_id }}}}"
    run = airflow.run(airflow.group(source=source, destination=tmp_path / "out", capacity=1, staging=staging))
    assert (run.state, run.states["extract"], run.tries("extract")) == ("failed", "failed", 1)
    assert "Set staging to" in run.message
    assert not [path for path in (tmp_path / "disks").rglob("*") if path.is_file()]


def test_a_staging_folder_that_is_refused_is_named_in_the_report(airflow, source, tmp_path):
    run = airflow.run(airflow.group(source=source, destination=tmp_path, capacity=1, staging="/x/{{ '..' }}/y"))
    assert (run.state, "staging was given '..'" in run.message) == ("failed", True)


def test_a_folder_that_is_named_with_an_address_works_and_is_hidden_in_a_refusal(airflow, tmp_path):
    folder = tmp_path / "ana@example.org"
    source = write(folder / "in.parquet", table([["a"], ["b"]]))
    (folder / "request.csv").write_text("user_id\nb\n")
    body = f"""
        work, dataset = "{folder}/work", "{folder}/dataset"
        extract = ExtractRecordsOperator(task_id="extract", source="{source}", destination=work)
        bound = ContributionBoundingOperator(
            task_id="bound", source=extract.output, destination=work, capacity=1, dataset=dataset
        )
        check = CheckContributionBoundsOperator(task_id="check", source=bound.output)
        publish = PublishDatasetOperator(task_id="publish", source=check.output, destination=dataset)
        withdraw = WithdrawOperator(task_id="withdraw", dataset=dataset, users="{folder}/request.csv")
        absent = ExtractRecordsOperator(task_id="absent", source="{folder}/absent.csv", destination=work)
        publish >> withdraw >> absent
    """
    run = airflow.run(airflow.dag(body))
    assert [manifest["records"] for manifest in manifests(folder / "dataset")] == [2, 1]
    assert f"{tmp_path}/*/absent.csv" in run.message
    assert "ana@" not in run.message
