import json

import pyarrow as pa
import pytest

from contribution_bounding import bound
from contribution_bounding.cli import main
from tests.support.helpers import MARKER, kept_ids, table, write
from tests.support.pipeline import Attempt

RECORDS = table([[f"u{n % 5}", f"u{n % 7}", MARKER][: 2 + n % 2] for n in range(40)], label=[n % 2 for n in range(40)])


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "in.parquet", RECORDS)

    def run(line):
        code = main(line.split())
        output, error = capsys.readouterr()
        assert MARKER not in output + error
        return code, json.loads(output) if "--json" in line and output else output + error

    return run


@pytest.mark.parametrize("name", ["out.parquet", "new/folder/out.csv", "out.jsonl"])
def test_bound_then_check(run, name):
    code, summary = run(f"bound in.parquet --output {name} --capacity 3 --seed -4 --order optimal --json")
    expected = bound(RECORDS, 3, seed=-4, order="optimal")
    assert (code, summary) == (0, expected.summary)
    assert list(map(int, kept_ids(bound(name, 99)))) == kept_ids(expected)
    assert run(f"check {name} --capacity 3")[0] == 0
    code, result = run(f"check {name} --capacity 2 --json")
    assert (code, result["passed"], result["max_contribution"]) == (1, False, 3)


def test_check_honours_per_user_capacities(run, tmp_path):
    (tmp_path / "caps.csv").write_text(f"user_id;capacity\n{MARKER.upper()};19\n")
    code, text = run("check in.parquet --capacity 40 --capacities caps.csv")
    assert code == 1
    assert "FAILED  No user is over their capacity (violations: 1)" in text


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("bound absent.csv --output o.csv --capacity 1", "absent.csv does not exist"),
        ("bound in.parquet --output o.xlsx --capacity 1", "must end in"),
        ("bound in.parquet --output in.parquet --capacity 1", "Write elsewhere"),
        ("bound . --output o.parquet --capacity 1", "Write elsewhere"),
        ("bound *.parquet --output o.parquet --capacity 1", "Write elsewhere"),
        ("bound in.parquet --output in.parquet/o.csv --capacity 1", "Write elsewhere"),
        ("bound in.parquet --output o.csv --capacity 1.5", "whole number"),
        ("bound in.parquet --output o.csv --capacity 1 --owner-column who", "no column 'who'"),
        ("bound s3://me:marker@host/a --output o.csv --capacity 1", "must not hold a password"),
        ("check in.parquet", "capacity is required"),
        ("sweep in.parquet --capacity 1,,2", "whole number"),
        ("sweep in.parquet --capacity 1 --by owners", "not ids, owners"),
        ("versions .", "no published version"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_writes_nothing(run, tmp_path, line, cause):
    code, text = run(line)
    assert (code, text.count("\n"), [path.name for path in tmp_path.iterdir()]) == (2, 1, ["in.parquet"])
    assert cause in text
    assert "marker" not in text


def test_sweep_gives_what_bound_would_and_keeps_contents_out_of_the_summaries(run):
    _, result = run("sweep in.parquet --capacity 4,1 --order least_contested --by label --json")
    for row, capacity in zip(result["capacities"], (1, 4), strict=True):
        expected = bound(RECORDS, capacity, order="least_contested")
        del row["busiest_owners"]
        assert row == {"capacity": capacity, **expected.summary}
        by_label = [item["records_kept"] for item in result["not_private"]["groups"] if item["capacity"] == capacity]
        assert by_label == [expected.records["label"].to_pylist().count(label) for label in (0, 1)]
    assert "NOT PRIVATE" in run("sweep in.parquet --capacity 1,4 --by label")[1]
    assert "not_private" not in run("sweep in.parquet --capacity 1,4 --json")[1]


def test_sweep_does_not_print_addresses_as_labels(run, tmp_path):
    write(tmp_path / "mails.parquet", table([["a"]], sender=[MARKER]))
    code, text = run("sweep mails.parquet --capacity 1 --by sender")
    assert (code, "look like addresses" in text, MARKER in text) == (2, True, False)


class TestPublishedVersions:
    def test_they_are_listed_with_the_newest_data_as_latest(self, run, tmp_path):
        for day, capacity in ((2, 1), (1, 2)):
            Attempt(tmp_path, RECORDS, capacity=capacity, day=day).complete()
        _, rows = run("versions dataset --json")
        assert [(row["version"], row["max_contribution"], row["latest"]) for row in rows] == [
            (1, 1, True),
            (2, 2, False),
        ]
        assert "1 (latest)" in run("versions dataset")[1]
        assert run("check dataset --json")[1]["version"] == 1
        for line in ("dataset --dataset-version 2", "dataset/manifests/00000002.json", rows[1]["uri"]):
            assert run(f"check {line} --json")[1]["version"] == 2
        assert run("check dataset --dataset-version 2 --capacity 1")[0] == 1
        assert run("check dataset --dataset-version 3")[0] == 2

    @pytest.mark.parametrize("mode", ["replace", "append"])
    @pytest.mark.parametrize("damage", ["altered", "removed", "added", "understated"])
    def test_damage_fails_the_check(self, run, tmp_path, mode, damage):
        manifest = Attempt(tmp_path, RECORDS, capacity=2, capacities={"u1": 4}, mode=mode).complete()
        assert run("check dataset")[0] == 0
        file = tmp_path / "dataset" / manifest["files"][0]["path"]
        if damage == "removed":
            file.unlink()
        elif damage == "understated":
            (tmp_path / "dataset/manifests/00000001.json").write_text(json.dumps(manifest | {"max_contribution": 1}))
        else:
            write(file if damage == "altered" else file.with_name("more.parquet"), RECORDS.slice(0, 1))
        assert run("check dataset")[0] == 1

    def test_a_newer_format_is_refused(self, run, tmp_path):
        manifest = Attempt(tmp_path, RECORDS, capacity=2).complete()
        (tmp_path / "dataset/manifests/00000001.json").write_text(json.dumps(manifest | {"format_version": 99}))
        code, text = run("check dataset")
        assert code == 2
        assert "format version" in text

    def test_an_append_dataset_needs_no_link_table_to_be_checked(self, run, tmp_path):
        links = pa.table({"record_id": [1, 2, 2], "owner": ["a", "a", "b"]})
        Attempt(tmp_path, pa.table({"record_id": [1, 2]}), links=links, capacity=2, mode="append").complete()
        assert run("check dataset --json")[1]["max_contribution"] == 2
        assert run("check dataset --capacity 1")[0] == 1


def test_a_misspelt_flag_is_refused_with_the_right_one(capsys):
    with pytest.raises(SystemExit) as stopped:
        main(["bound", "in.csv", "--output", "out.csv", "--capacity", "1", "--owner-columns", "to"])
    assert stopped.value.code == 2
    assert "Did you mean '--owner-column'?" in capsys.readouterr().err
