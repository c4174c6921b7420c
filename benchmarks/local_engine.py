"""The local engine beside its peers. Each part returns the rows of a table."""

from __future__ import annotations

import csv
import json
import os
import tempfile
from unittest import mock

from benchmarks.measure import PUBLIC_DATA, WORK, Measured, job, measure, ours, side_by_side, standard_input

RECORDS, CAPACITY = 10_000_000, 4
Rows = list[list[str]]


def _cells(run: Measured) -> list[str]:
    return [f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", f"{run.answer['records_kept']:,}"]


def speed() -> Rows:
    """File to file, 10M records, b = 4"""
    rows = [["ids", "tool", "seconds", "peak GB", "records kept", "time / DuckDB's"]]
    for ids in ("64-bit", "e-mail"):
        source = standard_input(RECORDS, text_ids=ids == "e-mail")
        peer = (source, WORK / "peer.parquet", CAPACITY)
        commands = [ours(source, CAPACITY), ours(source, CAPACITY, "--order=optimal"), job("duckdb_first_owner", *peer)]
        random, optimal, duckdb = side_by_side(*commands)
        greedy = measure(*job("python_greedy", *peer))
        names = ("ours, `random`", "ours, `optimal`", "DuckDB, first owner only", "greedy in plain Python")
        for name, run in zip(names, (random, optimal, duckdb, greedy), strict=True):
            rows.append([ids, name, *_cells(run), f"{run.seconds / duckdb.seconds:.2f}"])
    return rows


def text() -> Rows:
    """File to file, 2M records with addresses and a sentence, `optimal`, b = 4"""
    rows = [["format", "seconds", "peak GB", "records kept", "DuckDB's seconds", "time / DuckDB's"]]
    for name, suffix in (("CSV", "csv"), ("JSON Lines", "jsonl")):
        if not (source := WORK / f"mails.{suffix}").exists():
            measure(*job("generate_mails", source, RECORDS // 5))
        peer = job("duckdb_first_owner", source, WORK / "peer.parquet", CAPACITY)
        run, duckdb = side_by_side(ours(source, CAPACITY, "--order=optimal"), peer)
        rows.append([name, *_cells(run), f"{duckdb.seconds:.1f}", f"{run.seconds / duckdb.seconds:.2f}"])
    return rows


def cold() -> Rows:
    """A first run, which compiles its kernels, beside a later one: `optimal`, b = 4"""
    rows = [["input", "first run", "later run", "ratio"]]
    sources = {"1,000 records": standard_input(1000, text_ids=True), "10M records": standard_input(RECORDS)}
    for name, source in (sources | {path.stem: path for path in PUBLIC_DATA.glob("acl-*.parquet")}).items():
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            first = measure(*(command := ours(source, CAPACITY, "--order=optimal"))).seconds
            later = side_by_side(command)[0].seconds
        rows.append([name, f"{first:.1f}", f"{later:.1f}", f"{first / later:.1f}"])
    return rows


def large() -> Rows:
    """100M records, `optimal`, 64-bit ids"""
    run = measure(*ours(standard_input(10 * RECORDS), CAPACITY, "--order=optimal"))
    (tenth,) = side_by_side(ours(standard_input(RECORDS), CAPACITY, "--order=optimal"))
    return [
        ["seconds", "peak GB", "records kept", "time / time of 10M"],
        [*_cells(run), f"{run.seconds / tenth.seconds:.1f}"],
    ]


def scaling() -> Rows:
    """Growth with records and with contents, `random`, 64-bit ids"""
    small, large = side_by_side(*(ours(standard_input(count), CAPACITY) for count in (RECORDS // 10, RECORDS)))
    heavy_input = standard_input(RECORDS, content_bytes=1024)
    heavy = measure(*ours(heavy_input, CAPACITY))
    heavy_input.unlink()  # 10 GB
    return [
        ["input", "seconds", "peak GB", "records kept", "ratio"],
        ["1M records", *_cells(small), ""],
        ["10M records", *_cells(large), f"{large.seconds / small.seconds:.1f}x the time of 1M"],
        ["10M records of 1 KB", *_cells(heavy), f"{heavy.gigabytes / large.gigabytes:.2f}x the memory of 10M"],
    ]


def memory() -> Rows:
    """In memory, 1M records, b = 4"""
    answer = measure(*job("in_memory", RECORDS // 10, CAPACITY)).answer
    names = {"ours": "ours, `optimal`", "peer": "HeiHGM, `greedy_degree_asc`"}
    return [["tool", "seconds", "records kept", "time / time of ours"]] + [
        [name, f"{run['seconds']:.2f}", f"{run['records_kept']:,}", f"{run['seconds'] / answer['ours']['seconds']:.1f}"]
        for key, name in names.items()
        for run in [answer[key]]
    ]


def hard() -> Rows:
    """Hard graph: 1M records, 200,000 equally busy users, `optimal`"""
    rows = [["b", "records kept", "upper bound", "share of the bound", "seconds"]]
    for capacity in (2, 8):
        found = measure(*job("hard", RECORDS // 10, 200_000, capacity)).answer
        kept, bound = found["records_kept"], found["upper_bound"]
        rows.append([str(capacity), f"{kept:,}", f"{bound:,}", f"{kept / bound:.2%}", f"{found['seconds']:.0f}"])
    return rows


def chain() -> Rows:
    """A chain with weights, b = 1, `optimal`"""
    rows = [["records", "share of the bound", "seconds"]]
    for records in (RECORDS // 100, RECORDS // 10):
        found = measure(*job("chain", records)).answer
        rows.append([f"{records:,}", f"{found['weight_kept'] / found['weight_bound']:.3%}", f"{found['seconds']:.1f}"])
    return rows


def optimum() -> Rows:
    """Public data: share of the known optimum, and time of the whole command"""
    rows = [
        ["data", "b", "optimum", "random", "fewest_owners", "least_contested", "optimal", "proven", "time / random"]
    ]
    if not (PUBLIC_DATA / "optimum.csv").exists():
        print("Set BENCH_DATA to the folder with optimum.csv and its data sets.")
        return rows
    for case in csv.DictReader((PUBLIC_DATA / "optimum.csv").read_text().splitlines()):
        source, capacity, best = PUBLIC_DATA / f"{case['dataset']}.parquet", int(case["capacity"]), int(case["optimum"])
        random, optimal = side_by_side(ours(source, capacity), ours(source, capacity, "--order=optimal"))
        others = measure(*job("shares_of_orders", source, capacity)).answer
        kept = [random.answer["records_kept"], *others.values(), optimal.answer["records_kept"]]
        proven, ratio = "yes" if optimal.answer["proven_optimal"] else "no", optimal.seconds / random.seconds
        rows.append(
            [case["dataset"], str(capacity), f"{best:,}", *(f"{n / best:.1%}" for n in kept), proven, f"{ratio:.1f}"]
        )
    return rows


def weighted() -> Rows:
    """Public data with the weight 1 + record_id % 10: share of the known heaviest selection"""
    rows = [["data", "b", "optimum", "weight", "optimal", "proven", "seconds"]]
    cases = PUBLIC_DATA / "weighted-optimum.csv"
    for case in csv.DictReader(cases.read_text().splitlines() if cases.exists() else []):
        found = measure(*job("heaviest", PUBLIC_DATA / f"{case['dataset']}.parquet", int(case["capacity"]))).answer
        best, proven = int(case["optimum"]), "yes" if found["proven_optimal"] else "no"
        shares = (f"{found[key] / best:.1%}" for key in ("by_weight", "weight_kept"))
        rows.append([case["dataset"], case["capacity"], f"{best:,}", *shares, proven, f"{found['seconds']:.1f}"])
    return rows


def shared() -> Rows:
    """`email-eu`, b = 8: what is kept of the mails with three or more owners"""
    rows = [["selection", "records kept", "with three or more owners", "mean owners", "users with nothing"]]
    ways = {
        "`optimal`": ["--order=optimal"],
        '`optimal`, `weight_by="owners"`': ["--order=optimal", "--weight-by=owners"],
    }
    ways |= {"`random`": [], '`weight`, `weight_by="owners"`': ["--order=weight", "--weight-by=owners"]}
    for name, flags in ways.items() if (source := PUBLIC_DATA / "email-eu.parquet").exists() else ():
        found = measure(*ours(source, 8, *flags)).answer
        many = sum(row["records_kept"] for row in found["by_owner_count"] if row["from"] >= 3)
        counts = (f"{found['records_kept']:,}", f"{many:,}", f"{found['mean_owners_kept']:.2f}")
        rows.append([name, *counts, str(found["users_with_nothing"])])
    return rows


def pacing() -> Rows:
    """Records that each month of the sample adds to an append dataset, b = 6, `optimal`"""
    rows = [["cap per month", "January", "February", "March", "in all"]]
    for cap in (None, 2):
        added = measure(*job("paced", cap)).answer
        rows.append([str(cap or "none"), *(f"{count:,}" for count in (*added, sum(added)))])
    return rows


def suspects() -> Rows:
    """The second look at user ids, b = 4"""
    names, addresses = WORK / "names.parquet", WORK / "addresses.parquet"
    measure(*job("personal_names", names, RECORDS // 10, 100_000))
    sources = {"addresses, 10M records": standard_input(RECORDS, text_ids=True), "names, 1M records": names}
    measure("benchmarks.reading_jobs", "write_addresses", json.dumps([str(addresses), RECORDS // 10, 100_000]))
    sources["personal addresses, 1M records"] = addresses
    rows = [["ids", "users", "share of the run", "suspect", "by kind"]]
    for name, source in (sources | {path.stem: path for path in sorted(PUBLIC_DATA.glob("*.parquet"))}).items():
        found = measure(*job("second_look", source, CAPACITY)).answer
        kinds = ", ".join(f"{item['kind']} {item['count']:,}" for item in found.get("suspects", []))
        rows.append([name, f"{found['users']:,}", f"{found['share']:.1%}", f"{found['suspect_ids']:,}", kinds])
    return rows


def exempt() -> Rows:
    """Records kept at b = 4 with `optimal`, when the busiest owners are exempt"""
    rows = [["data", "exempt owners", "records", "kept", "kept with them exempt", "of those, with no protected owner"]]
    for name, count in (("email-enron", 150), ("email-eu", 10)):
        if not (source := PUBLIC_DATA / f"{name}.parquet").exists():
            continue
        counts = measure(*job("with_busiest_exempt", source, count)).answer
        rows.append([name, *(f"{value:,}" for value in (count, *counts))])
    return rows


def warm_up() -> None:
    """Compile the kernels, which happens once for each installation and is not what is measured."""
    measure("contribution_bounding", "warm-up", "--json")
