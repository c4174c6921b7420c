"""Which capacity to take, and why so little was kept."""

import json
import random

import pyarrow as pa
import pytest

from benchmarks import graphs
from contribution_bounding import bound
from contribution_bounding.cli import main
from contribution_bounding.selection.capacity import shift_allowed
from tests.support.helpers import MARKER, public_data, table, write


@pytest.fixture
def run(capsys):
    def run(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in arguments else printed.out + printed.err

    return run


@pytest.fixture
def mail(tmp_path):
    chance = random.Random(0)
    owners = [[f"{MARKER}{chance.randrange(400)}", f"list{chance.randrange(12)}@secret.example"] for _ in range(1500)]
    return write(tmp_path / "mail.parquet", table(owners, label=[chance.random() < 0.5 for _ in owners]))


@pytest.mark.parametrize(("epsilon", "noise"), [(1, 4.2247), (3, 1.5439), (10, 0.5411)])
def test_the_shift_is_that_of_the_gaussian_mechanism(epsilon, noise):
    assert 1 / shift_allowed(epsilon) == pytest.approx(noise, rel=1e-3)


def test_the_capacities_that_were_best_in_training_are_recommended(run):
    source = public_data("acl-anthology.parquet")
    found = [run("sweep", source, "--epsilon", epsilon, "--order=optimal", "--json") for epsilon in (1, 3, 10)]
    assert [each["recommended_capacity"] for each in found] in ([1, 4, 8], [2, 4, 8])  # 1 and 2 were equally good


@pytest.mark.parametrize("epsilon", [0.01, 1, 8, 100])
def test_the_search_stops_early_but_misses_no_better_capacity(run, tmp_path, epsilon):
    source = write(tmp_path / "in.parquet", graphs.skewed(5000))
    searched = run("sweep", source, "--epsilon", epsilon, "--json")
    listed = run("sweep", source, "--epsilon", epsilon, "--capacity", ",".join(str(2**n) for n in range(11)), "--json")
    assert searched["recommended_capacity"] == listed["recommended_capacity"]
    assert len(searched["capacities"]) < 11
    assert f"take the capacity {searched['recommended_capacity']}: it keeps" in searched["reason"]


def test_contents_change_no_recommendation_and_no_id_is_shown(run, mail, tmp_path):
    said = run("sweep", mail, "--epsilon=3")
    assert "spends no budget" in said
    assert "secret" not in said
    assert said in run("sweep", mail, "--epsilon=3", "--by=label")


def test_nothing_to_recommend_and_nothing_asked_for(run, tmp_path):
    source = write(tmp_path / "in.parquet", table(pa.array([], pa.string())))
    assert run("sweep", source, "--epsilon=3", "--json")["recommended_capacity"] is None
    assert "Give --epsilon" in run("sweep", source, code=2)
    assert "--epsilon must be a number" in run("sweep", source, "--epsilon=0", code=2)


@pytest.mark.parametrize("order", ["random", "least_contested"])
def test_exempting_the_owners_in_the_file_keeps_what_the_sweep_has_said(run, mail, tmp_path, order):
    (capacities := tmp_path / "capacities.csv").write_text("user_id,capacity\nlist0@secret.example,0\n")
    common = ["--capacity=2", f"--capacities={capacities}"]
    (row,) = run("sweep", mail, *common, "--order", order, "--json")["capacities"]
    file = tmp_path / "busiest.csv"
    assert "secret" not in run("inspect", mail, *common, "--write-busiest", file)
    header, *lines = file.read_text().splitlines()
    assert not any(line.startswith("list0@") for line in lines)  # who has opted out

    assert [top["owners"] for top in row["busiest_owners"]] == [10, 100]
    for top in row["busiest_owners"]:
        file.write_text("\n".join([header, *lines[: top["owners"]]]))
        freed = bound(mail, 2, capacities=capacities, exempt=file, order=order)
        assert freed.summary["records_kept"] == top["kept_if_exempt"] > row["records_kept"]
    assert "may be a list that somebody has trimmed" in run("inspect", mail, "--write-busiest", file, code=2)
