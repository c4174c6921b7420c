"""Spark keeps exactly what the local engine keeps."""

import json
import shutil
import traceback
from dataclasses import replace

import deltalake
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as f

from contribution_bounding import BoundingError, bound
from contribution_bounding.cli import main
from contribution_bounding.core.errors import TransientError
from contribution_bounding.core.storage import locate
from contribution_bounding.engine.hashing import hash_texts
from contribution_bounding.options.times import Window
from contribution_bounding.ownership.groups import OTHER_FORM
from contribution_bounding.pipeline.bound import BoundRequest
from contribution_bounding.pipeline.bound import bound as bound_step
from contribution_bounding.pipeline.extract import ExtractRequest, extract
from contribution_bounding.results.steps import RecordCount
from contribution_bounding.spark import selection
from contribution_bounding.spark.backend import SparkBackend
from contribution_bounding.spark.kept import stack_rows
from contribution_bounding.spark.packed import graph
from contribution_bounding.spark.session import Cluster
from contribution_bounding.tables.column_types import Declarations
from tests.ownership.test_writers import assert_whole_or_refused, invent_lists
from tests.pipeline.changing_source import History
from tests.pipeline.test_known_users import tell_story_of_updates
from tests.pipeline.test_requests import command
from tests.registry.company import Company
from tests.registry.test_within_budget import OWNERS as BUDGET_OWNERS
from tests.registry.test_within_budget import kept_by_user, spend
from tests.release.daily import DAILY, OUT
from tests.release.releases import HERE
from tests.spark.cases import CAPACITIES, LINKS, MONTHS, NUMBERS, TEXTS, assert_same, frame_of
from tests.support.helpers import MARKER, manifests, read_version, table, write
from tests.support.pipeline import LOCAL, Attempt, on_day
from tests.tables.test_mail import raw, write_mbox

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("options", "entries", "stop_reason"),
    [
        ({"order": "weight", "weight_column": "weight", "max_rounds": 2}, 500, "max_rounds"),
        ({"order": "fewest_owners", "max_rounds": 1, "capacity": 0, "partitions": 1}, 0, "max_rounds"),
        ({"order": "least_contested", "partitions": 11}, 300, "no_eligible_records"),
    ],
)
def test_orders_and_round_limits(spark, tmp_path, remainder, monkeypatch, options, entries, stop_reason):
    remainder(entries)
    monkeypatch.setattr("contribution_bounding.spark.scratch.BROADCAST_BYTES", 0 if entries else 2**20)
    monkeypatch.setattr(graph, "LEAST_ENTRIES_PER_SHARD", 300)
    capacities = {user: 1 + user % 3 for user in range(140)} if "capacity" in options else CAPACITIES
    assert assert_same(spark, tmp_path, NUMBERS, capacities=capacities, **options)["stop_reason"] == stop_reason


@pytest.mark.parametrize("options", [{"capacity": 6}, {"capacity": 8, "weight_column": "weight"}])
def test_optimal_sweeps_and_lets_the_driver_finish(spark, tmp_path, remainder, caplog, options):
    remainder(400)
    caplog.set_level("INFO", "contribution_bounding")
    assert assert_same(spark, tmp_path, NUMBERS, order="optimal", capacities=CAPACITIES, **options)["proven_optimal"]
    assert "Sweep 1: 0 records are chosen, and" in caplog.text


def test_no_records(spark, tmp_path):
    for folder, records in (("numbers", NUMBERS), ("texts", TEXTS)):
        assert assert_same(spark, tmp_path / folder, records.slice(0, 0), order="optimal")["records_in"] == 0


def test_groups_with_own_preferences(spark, tmp_path):
    groups = {"group_column": "month", "group_capacity": 1}
    summary = assert_same(
        spark, tmp_path, MONTHS.drop_columns("owners"), 9, ownership=LINKS, order="preference", **groups
    )
    assert summary["max_contribution"] == 3


def test_own_preferences_through_a_deadlock(spark, tmp_path, remainder):
    remainder(0)
    records = NUMBERS.drop_columns("owners")
    deadlock = bound(records, 1, ownership=LINKS, order="preference").summary["deadlock_round"]
    summary = assert_same(spark, tmp_path, records, 1, ownership=LINKS, order="preference", max_rounds=deadlock)
    assert summary["deadlock_round"] == deadlock > 1


def test_spellings_placeholders_a_huge_capacity_and_colliding_hashes(spark, tmp_path, remainder, monkeypatch):
    remainder(900)
    real = selection.id_hash
    monkeypatch.setattr(selection, "id_hash", lambda seed: f.shiftleft(f.shiftright(real(seed), 58), 58))
    monkeypatch.setattr("contribution_bounding.ownership.id_hashes.hash_texts", lambda *given: hash_texts(*given) >> 58)
    capacities = pa.table({"user_id": ["JOS\u00c93", "\u03c3\u03b1\u03c3", "nobody"], "capacity": [0, 2**40, 1]})
    reading = {"missing_values": ["?"], "aliases": {"Jos\u00e97": "Jos\u00e93", "Jos\u00e98": "Jos\u00e99"}}
    reading["owner_separator"] = [";", " and "]
    records = pa.concat_tables([TEXTS, table(["Jose3 and NULL", "jos\u00e94."], ["x", "y"])])
    summary = assert_same(spark, tmp_path, records, capacities=capacities, **reading)
    assert [item["kind"] for item in summary["suspects"]] == ["opt_out", "placeholder"]
    assert summary["merged_spellings"] > 100
    assert summary["max_contribution"] > 2


@pytest.mark.parametrize(
    ("records", "options", "cause"),
    [
        (table([1], weight=[-1]), {"order": "optimal", "weight_column": "weight"}, "must not be negative"),
        (table([1, 2], month=[MARKER, None]), {"group_column": "month", "group_capacity": 1}, "group is missing"),
        (NUMBERS.drop_columns("record_id"), {}, "needed for Spark"),
        (table([1, 2], [MARKER, MARKER]), {}, "same record id"),
        (table([f"{MARKER[:11]},b"]), {}, "column 'owners': this may be a list"),
        (table([1], weight=[MARKER]), {"order": "weight", "weight_column": "weight"}, "not all numbers"),
    ],
)
@pytest.mark.system
def test_refusals_name_no_value_and_leave_nothing(spark, tmp_path, records, options, cause, capfd):
    with pytest.raises(BoundingError, match=cause) as caught:
        bound(frame_of(spark, records), 1, scratch=tmp_path, **options)
    assert "marker" not in str(caught.value) + "".join(capfd.readouterr())
    assert not list(tmp_path.iterdir())


def test_append_runs_on_either_engine_build_the_same_dataset(spark, airflow, tmp_path):
    """Day 1 locally, day 2 on Spark with an opt-out and a record seen again, day 3 locally on Spark's ledger."""
    tmp_path /= "ana@example.org"  # messages hide such a name, and the hidden form must never be used as a path
    days = [MONTHS.slice(0, 60), MONTHS.slice(50, 200).append_column("more", [["x"] * 200]), MONTHS.slice(200)]
    for engines in (["local"] * 3, ["local", "spark", "local"]):
        for day, engine in enumerate(engines):
            source = write(tmp_path / "in.parquet", days[day].append_column("at", [range(len(days[day]))]))
            dag = airflow.group(
                source=source,
                destination=tmp_path / engines[1],
                mode="append",
                capacity=2,
                capacities=CAPACITIES if day else None,
                aliases={4: 5, 7: 8} if day else None,
                exempt=[1, 2, 3] if day else None,
                order="optimal",
                weight_column="weight",
                group_column="month",
                group_capacity=1 if day else 2,
                time_column="at",
                window_end="1970-01-01T00:03:00",
                engine=engine,
            )
            run = airflow.run(dag)
            assert (run.state, run.message, airflow.staged()) == ("success", "", [])
    for local, mixed in zip(*(manifests(tmp_path / name) for name in ("local", "spark")), strict=True):
        same = (
            "summary",
            "checks",
            "records_withdrawn",
            "withdrawn_since_version",
            "max_contribution",
            "exempt_owners",
            "records_without_protected_owner",
        )
        assert {key: mixed[key] for key in same} == {key: local[key] for key in same}
        rows = [read_version(tmp_path / name, manifest) for name, manifest in (("local", local), ("spark", mixed))]
        assert rows[0].sort_by("record_id").to_pylist() == rows[1].sort_by("record_id").to_pylist()
    on_spark = manifests(tmp_path / "spark")[1]
    assert on_spark["records_withdrawn"] > 0
    assert on_spark["exempt_owners"] > 0
    assert b"salt" in (tmp_path / "spark" / on_spark["ledger"][0]["path"]).read_bytes()
    assert main(["check", str(tmp_path / "spark"), "--dataset-version", "2"]) == 0


@pytest.mark.parametrize("kind", ["zoned", "period"])
@pytest.mark.system
def test_times_of_pandas_as_groups_weights_and_contents(spark, tmp_path, kind):
    starts = pd.date_range("2024-01-01", periods=3, freq="MS")
    months = starts.tz_localize("Europe/Berlin") if kind == "zoned" else starts.to_period("M")
    records = pd.DataFrame({"record_id": range(30), "owners": [n % 2 for n in range(30)], "month": months.repeat(10)})
    records.to_parquet(source := tmp_path / "in.parquet", index=False, coerce_timestamps="us")
    flags = ["--capacity=2", "--group-column=month", "--group-capacity=1", "--order=weight", "--weight-column=month"]
    found = []
    for engine in ("local", "spark"):
        output, more = tmp_path / f"{engine}.parquet", [f"--engine={engine}", "--schema=record_id:int64"]
        assert main(["bound", str(source), f"--output={output}", *flags[: 5 if kind == "zoned" else 3], *more]) == 0
        kept = pd.read_parquet(output).sort_values("record_id")
        found.append(
            (kept["record_id"].tolist(), kept["month"].map(str if kind == "period" else pd.Timestamp).tolist())
        )
    assert (found[0], len(found[0][0])) == (found[1], 4)


def test_exempt_and_unknown_owners_with_ranks_and_an_opt_out(spark, tmp_path):
    options = {"ownership": LINKS, "order": "preference", "capacities": {0: 0, 1: 1}, "exempt": list(range(20))}
    summary = assert_same(spark, tmp_path, NUMBERS, known_users=list(range(10, 140)), **options)
    assert summary["records_without_protected_owner"] > 0
    assert summary["unknown_owners"] == 10


@pytest.mark.system
def test_known_users_in_an_update_and_in_the_check(spark, tmp_path):
    tell_story_of_updates(tmp_path, SparkBackend(Cluster()))
    attempt = Attempt(tmp_path / "other", table(["ana", "bo"]), capacity=1).bound()
    attempt.options = replace(attempt.options, known_users=["ana"])
    assert attempt.check(SparkBackend(Cluster())).failed == {"owners_listed"}


@pytest.mark.system
def test_a_rule_that_would_be_missed_is_refused_on_spark(spark, tmp_path):
    def complete(attempt):
        target = locate(attempt.bounded_path)
        request = BoundRequest(
            attempt.extract, attempt.options, target, attempt.capacities, attempt.links, attempt.target
        )
        attempt.bounded = bound_step(request, SparkBackend(Cluster()))
        attempt.check(SparkBackend(Cluster()))

    records = table(["ana@x.org", "bo@x.org"])
    with pytest.raises(BoundingError, match="owner_pattern matches only a part"):
        complete(Attempt(tmp_path, records, capacity=1, owner_pattern="ana|bo", capacities={"bo@x.org": 1}))

    Attempt(tmp_path, records, capacity=1, owner_pattern="ana|bo").complete()
    command("withdraw", tmp_path / "dataset", users=["ana"])
    with pytest.raises(BoundingError, match="With an earlier owner_pattern"):
        complete(Attempt(tmp_path, table(records["owners"], [2, 3]), capacity=1, day=2))

    linked = {"root": locate(tmp_path / "linked"), "mode": "append", "capacity": 1}
    Attempt(tmp_path, pa.table({"record_id": [1]}), links=table(["a"], [1]), **linked).complete()
    with pytest.raises(BoundingError, match="released before with other owners"):
        complete(Attempt(tmp_path, pa.table({"record_id": [2]}), links=table(["b", "a"], [1, 2]), **linked))


@pytest.mark.system
def test_groups_in_a_new_form_are_doubted_on_spark(spark, tmp_path):
    def day(record, month):
        records = table([["a"]], [record], month=[month])
        return Attempt(tmp_path, records, mode="append", capacity=5, group_column="month", group_capacity=1)

    day(1, "2024-03").complete()
    warnings = [day(2, month).bound().check(SparkBackend(Cluster())).result.warnings for month in ("2024-04", "Mar-24")]
    assert warnings == [(), (OTHER_FORM,)]


def test_every_check_can_fail_on_spark(spark, tmp_path):
    groups = {"group_column": "month", "group_capacity": 1}

    def day(rows, **options):
        return Attempt(
            tmp_path,
            table(list(rows.values()), list(rows), month=list(rows)),
            mode="append",
            capacity=1,
            **options | groups,
        )

    day({1: ["a", "b"], 2: ["c"]}).complete()
    day({2: ["c"]}, capacities={"a": 0}).complete()
    attempt = day({3: ["b"], 4: ["d"]}, capacities={}, day=2).bound()
    write(
        attempt.bounded_path,
        table([["a", "b"], ["c"], ["b"], ["e", None], ["f"], ["g"]], [1, 2, 3, 4, 9, 9], month=[1] * 6),
    )
    own = [
        {"type": "expect_column_values_to_be_between", "kwargs": {"column": "record_id", "max_value": top}}
        for top in (8, 9)
    ]
    failed_locally = attempt.check(expectations=own).failed
    failed = attempt.check(SparkBackend(Cluster()), expectations=own).failed
    assert failed == {check["name"] for check in attempt.checked["checks"]} - {"not_empty", "own_2"}
    assert failed == failed_locally


@pytest.mark.system
def test_an_own_expectation_that_spark_cannot_evaluate_quotes_no_content(spark, tmp_path, capfd, caplog):
    own = {"type": "expect_column_values_to_be_in_set", "kwargs": {"column": "text", "value_set": [1, 2]}}
    attempt = Attempt(tmp_path, table([1], text=[MARKER]), capacity=1).bound()
    assert attempt.check(SparkBackend(Cluster()), expectations=[own]).failed == {"own_1"}
    assert "could not be evaluated" in attempt.checked["checks"][-1]["description"]
    assert MARKER not in "".join(capfd.readouterr()) + caplog.text


@pytest.mark.system
def test_an_owner_added_to_a_released_record_fails_the_check_on_both_engines(spark, tmp_path):
    def day(record, links):
        links = pa.table({"record_id": [pair[0] for pair in links], "owner": [pair[1] for pair in links]})
        return Attempt(tmp_path, pa.table({"record_id": [record]}), links=links, mode="append", capacity=1)

    day(1, [(1, "a")]).complete()
    on_spark = SparkBackend(Cluster())
    assert not day(2, [(2, "z")]).bound().check(on_spark).failed
    claimed = day(2, [(2, "z")]).bound()
    claimed.links = day(2, [(1, "z"), (2, "z")]).links  # as if the table had changed since
    assert claimed.check().failed == claimed.check(on_spark).failed == {"within_capacity", "same_owners"}


@pytest.mark.parametrize("suffix", ["parquet", "pq"])  # read by Spark itself, and by our reader
@pytest.mark.system
def test_a_file_that_lacks_an_owner_column_of_the_others_is_refused(spark, tmp_path, capsys, suffix):
    write(tmp_path / "in" / f"a.{suffix}", table([1], [1], cc=[2]))
    write(tmp_path / "in" / f"b.{suffix}", table([3], [2], copy=[2]))
    flags = ["--capacity=1", "--engine=spark", "--owner-column=owners", "--owner-column=cc"]
    assert main(["bound", str(tmp_path / "in"), "--output", str(tmp_path / "out.parquet"), *flags]) == 2
    assert f"b.{suffix} has no column 'cc'" in capsys.readouterr().err


@pytest.mark.system
@pytest.mark.parametrize("own", [{}, {"_Metadata": [{"file_path": "x"}], "__metadata": [1]}])
def test_a_window_has_the_columns_of_its_own_files_without_input_file_name(spark, tmp_path, monkeypatch, own):
    monkeypatch.delattr(f, "input_file_name")  # Unity Catalog refuses it
    drop, copy = tmp_path / "drop 1+%20é[#]", tmp_path / "copy.parquet"
    write(drop / "a.parquet", table(["ana"], [1], at=[on_day(-1)], old=[1], **own))
    write(drop / "b.parquet", table(["bo"], [2], at=[on_day(0)], new=[2], **own))
    options, window = Attempt(tmp_path, drop, capacity=1).options, Window(on_day(0), on_day(1))
    extract(ExtractRequest(locate(drop), locate(copy), options, window, "at"), SparkBackend(Cluster()))
    assert set(pq.read_table(copy).column_names) == {"record_id", "owners", "at", "new", *own}


@pytest.mark.system
def test_a_glob_keeps_the_columns_in_folder_names_as_the_local_engine_does(spark, tmp_path):
    write(tmp_path / "in/label=x/a.parquet", table([1], [1]))
    pattern, output = str(tmp_path / "in/*/*.parquet"), tmp_path / "out.parquet"
    assert main(["bound", pattern, "--output", str(output), "--capacity=1", "--engine=spark"]) == 0
    assert pq.read_table(output).to_pylist() == [{"record_id": 1, "owners": 1, "label": "x"}]


@pytest.mark.system
def test_json_is_typed_by_the_kept_records_alone_and_a_delta_table_is_read_at_its_snapshot(spark, tmp_path):
    rows = [
        {"record_id": 1, "owners": "a", "label": 1, "n": "2", "from": {"id": 1}, "words": {"x.y": 1}},
        {"record_id": 2, "owners": "out", "label": "n/a", "from": {"secret": 1}, MARKER: 1},
    ]
    (source := tmp_path / "in.json").write_text(json.dumps(rows))
    deltalake.write_deltalake(opt_outs := tmp_path / "delta", pa.table({"user_id": ["out", "a"], "capacity": [0, 0]}))
    deltalake.DeltaTable(opt_outs).delete("user_id = 'a'")
    flags = ["--capacity=1", "--engine=spark", f"--capacities={opt_outs}", "--schema=n:int64"]
    assert main(["bound", str(source), "--output", str(tmp_path / "out.parquet"), *flags]) == 0
    assert pq.read_table(tmp_path / "out.parquet").to_pylist() == [rows[0] | {"n": 2, "words": '{"x.y": 1}'}]


@pytest.mark.system
def test_corrections_and_expiry_on_either_engine_build_the_same_dataset(spark, tmp_path):
    """Two runs of a random history are on Spark, so each engine also reads the ledger that the other has written."""
    local, mixed, on_spark = History(tmp_path / "local", 21), History(tmp_path / "mixed", 21), []
    counts = ["records_vanished", "records_expired", "records_gaining_owners", "records_withdrawn", "has_whole_ledger"]
    same = [*counts, "summary", "checks", "withdrawn_since_version", "expired_since_version", "recounts", "warnings"]
    for day in range(1, 14):
        expected, found = local.step(), mixed.step(SparkBackend(Cluster()) if day in (8, 11) else LOCAL)
        assert (found and {key: found[key] for key in same}) == (expected and {key: expected[key] for key in same})
        assert mixed.held == local.held
        on_spark += [found] if day in (8, 11) else []
    assert all(any(manifest[count] for manifest in on_spark) for count in counts)


@pytest.mark.system
def test_spark_widens_an_inferred_type_only_where_a_value_does_not_fit(spark):
    published = spark.sql("SELECT 10L AS price, array(struct(1L AS count, 1L AS share)) AS items")
    new = spark.sql("SELECT 9.5D AS price, array(struct(2D AS count, 0.5D AS share)) AS items")
    rows = stack_rows(published, new, Declarations(are_inferred=True, were_never_declared=True))[0].collect()
    assert repr([row.price for row in rows]) == "[10.0, 9.5]"
    assert repr([tuple(row.items[0]) for row in rows]) == "[(1, 1.0), (2, 0.5)]"


@pytest.mark.system
def test_spark_casts_a_new_window_and_counts_what_has_vanished_or_lies_outside_it(spark, tmp_path):
    drop, backend = tmp_path / "drop 1", SparkBackend(Cluster())
    write(drop / "a.parquet", table([["ana"]], [1], at=[on_day(0)], label=[True], title=["a"]))
    Attempt(tmp_path, drop, mode="append", capacity=9, window=(0, 1)).complete()

    def run(label):
        write(drop / "a.parquet", table([["ana"]], [2], at=[on_day(-1)], label=[7], title=["a"]))
        write(drop / "b.parquet", table([["ana"]] * 2, [3, 4], at=[on_day(0), on_day(9)], label=[label, 7]))
        attempt = Attempt(tmp_path, drop, mode="append", capacity=9, window=(0, 1))
        attempt.extract = locate(tmp_path / "on-spark.parquet")
        request = ExtractRequest(
            locate(drop), attempt.extract, attempt.options, Window(on_day(0), on_day(1)), "at", is_staged=True
        )
        assert extract(request, backend).summary == attempt.extracted.summary == RecordCount(1, 1, 1)
        return attempt.bound(backend).check().publish()

    with pytest.raises(BoundingError, match="'label' is bool in the dataset"):
        run(7)
    manifest = run(0)
    assert sorted(map(repr, read_version(tmp_path / "dataset", manifest)["label"].to_pylist())) == ["False", "True"]
    assert "no column 'title'" in manifest["warnings"][0]
    assert "no longer in the source: 1." in manifest["warnings"][1]


@pytest.mark.system
def test_an_opted_out_address_in_a_raw_cell_fails_the_check_on_spark(spark, tmp_path):
    records = pa.table({"item": [{"id": 1, "by": "a", "cc": {"all": "b", "other": None}}]})
    records = pa.concat_tables(
        [records, pa.table({"item": [{"id": 2, "by": "c", "cc": {"all": None, "other": MARKER}}]})],
        promote_options="permissive",
    )
    options = {"capacity": 1, "id_column": "item.id", "owner_columns": ["item.by", "item.cc.all"]}
    attempt = Attempt(tmp_path, records, capacities={MARKER: 0}, **options).bound(backend := SparkBackend(Cluster()))
    assert attempt.check(backend).failed == {"no_opted_out_address"}
    assert "no owner under the path: 1" in attempt.result.cell_warnings[0]
    links = pa.table({"record_id": [0, 7], "owner": ["a", "b"], "mail": ["", MARKER]})
    for ids, failed in (([0], set()), ([7], {"no_opted_out_address"})):
        attempt = Attempt(tmp_path, table([""], ids), capacity=1, links=links, capacities={MARKER: 0})
        assert attempt.bound().check(backend).failed == failed


@pytest.mark.system
def test_spark_reads_mail_and_its_own_ways_of_writing_owners_come_back(spark, tmp_path, caplog):
    without_id = b"From: di@x.org\n\nHello\n"
    write_mbox(tmp_path / "mail/a.mbox", raw(1, body="first\n"), raw(2, sender="cy@x.org"), without_id, raw(3))
    write_mbox(tmp_path / "mail/b.mbox", raw(2, "Bcc: bo@x.org"), raw(1, "Delivered-To: di@x.org"), without_id)
    options = {"capacity": 9, "capacities": {"bo@x.org": 0}, "on_missing_owner": "keep"}
    attempt = Attempt(tmp_path, tmp_path / "mail", **options).bound(SparkBackend(Cluster()))
    expected = bound(tmp_path / "mail", **options).records.sort_by("record_id").to_pylist()
    assert pq.read_table(attempt.bounded_path).sort_by("record_id").to_pylist() == expected
    assert len(expected) == 4
    assert "file 1 of 2 in the source, message 3: it has no Message-ID" in caplog.text
    for seed in (1, 5):
        frame, owners = frame_of(spark, table(lists := invent_lists(seed))).coalesce(1), f.col("owners")
        ways = [("parquet", owners), ("json", owners), ("csv", owners.cast("string")), ("csv", f.to_json(owners))]
        for number, (kind, cells) in enumerate(ways):
            folder = tmp_path / f"{seed}-{number}"
            frame.withColumn("owners", cells).write.format(kind).option("header", True).save(str(folder))
            assert assert_whole_or_refused(folder, lists) or "li, bo" in lists[0]


@pytest.mark.system
def test_a_traceback_does_not_show_spark_s_own_message(spark, tmp_path):
    records = frame_of(spark, table([1], text=[f"No space left on device: {MARKER}"]))
    records = records.withColumn("owners", f.raise_error(f.col("text")).cast("long"))
    with pytest.raises(TransientError, match=r"withheld.*disk of the cluster") as caught:
        bound(records, 1, scratch=tmp_path)
    assert MARKER not in "".join(traceback.format_exception(caught.value))
    assert not list(tmp_path.iterdir())


@pytest.mark.system
def test_spark_reads_older_owners_again_and_publishes_no_more_than_was_approved(spark, tmp_path):
    def publish_on(backend, folder):
        shutil.copytree(HERE / "c05e9bb/daily/nested-replies", folder / "dataset")
        DAILY["nested-replies"].deliver(source := folder / "in.jsonl", 3)
        options = {"capacity": 2, "owner_columns": "replies[].user", "mode": "append", "day": 9}
        attempt = Attempt(folder, source, capacities=(capacities := {OUT: 0}), **options).bound(backend).check(backend)
        capacities["guest3@x.org"] = capacities["writer10@x.org"] = 0  # which leaves room for record 30
        manifest = attempt.publish_after_approval(backend)
        return sorted(read_version(folder / "dataset", manifest)["record_id"].to_pylist()), attempt.result.graph_hash

    kept, graph_hash = publish_on(SparkBackend(Cluster()), tmp_path / "spark")
    assert kept == [11, 13, 20, 21, 23]
    assert publish_on(LOCAL, tmp_path / "local") == (kept, graph_hash)


@pytest.mark.system
def test_spark_finds_a_snapshot_s_new_owners_and_only_warns_of_a_mention(spark, tmp_path):
    def attempt(users, day):
        records = table([[{"user": user, "text": f"ask {MARKER}"} for user in some] for some in users])
        return Attempt(tmp_path, records, capacity=1, owner_columns="owners[].user", capacities={MARKER: 0}, day=day)

    attempt([["a"], ["b"]], 1).complete()
    second = attempt([["a", MARKER], ["b"]], 2)
    assert "repeat the erasure" in second.complete(SparkBackend(Cluster()))["warnings"][0]
    assert "mentions somebody" in second.result.cell_warnings[0]


def test_people_are_lowered_to_their_budget_alike(spark, tmp_path):
    spend(company := Company(tmp_path))
    company.attempt("mail", BUDGET_OWNERS, capacity=4, within_budget=True).bound(
        SparkBackend(Cluster())
    ).check().publish()
    assert kept_by_user(company, "mail") == [0, 2, 4, 4]
