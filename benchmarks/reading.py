"""Reading mail and known users, and searching raw owner cells. Each part returns the rows of a table."""

from __future__ import annotations

import json
import tempfile

from benchmarks.measure import PUBLIC_DATA, WORK, job, measure, ours, side_by_side, standard_input

MESSAGES, RECORDS, OPT_OUTS, CAPACITY = 500_000, 10_000_000, 10_000, 4
Rows = list[list[str]]


def _own_job(name: str, *arguments: object) -> tuple[object, ...]:
    return ("benchmarks.reading_jobs", name, json.dumps(arguments, default=str))


def mail() -> Rows:
    """From mailbox to file, b = 4, beside a bare loop of the standard library's parser"""
    rows = [["mailbox", "messages", "seconds", "peak GB", "bare loop, seconds", "time / bare loop's"]]
    for kind, count in (("mbox", MESSAGES), ("Maildir", MESSAGES // 5)):
        if not (source := WORK / f"mail-{count}-{kind}").exists():
            measure(*_own_job("write_mailbox", source, kind, count))
        repeats = 3 if kind == "Maildir" else 1  # whoever reads its many files first waits for the disk
        run, bare = side_by_side(ours(source, CAPACITY), _own_job("parse_all", source, kind), repeats=repeats)
        assert run.answer["records_in"] == bare.answer == count
        figures = (f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", f"{bare.seconds:.1f}")
        rows.append([kind, f"{count:,}", *figures, f"{run.seconds / bare.seconds:.2f}"])
    return rows


def known_users() -> Rows:
    """File to file, 10M records, b = 4, with a list of 10M users that lacks one owner in a hundred"""
    rows = [["ids", "seconds", "with the list", "peak GB with it", "unknown owners", "time with / without"]]
    for ids in ("64-bit", "e-mail"):
        source = standard_input(RECORDS, text_ids=ids == "e-mail")
        if not (users := WORK / f"known-{ids}.parquet").exists():
            measure(*_own_job("write_known_users", source, users, RECORDS))
        plain, listed = side_by_side(ours(source, CAPACITY), ours(source, CAPACITY, "--known-users", users))
        figures = (f"{plain.seconds:.1f}", f"{listed.seconds:.1f}", f"{listed.gigabytes:.2f}")
        rows.append([ids, *figures, f"{listed.answer['unknown_owners']:,}", f"{listed.seconds / plain.seconds:.2f}"])
    return rows


def raw_search() -> Rows:
    """The search of raw owner cells, b = 4, with 10,000 opt-outs or a tenth of the users if that is less"""
    names, addresses = WORK / "names.parquet", WORK / "addresses.parquet"
    measure(*job("personal_names", names, RECORDS // 10, 100_000))
    measure(*_own_job("write_addresses", addresses, RECORDS // 10, 100_000))
    sources = {"numbered addresses, 10M records": standard_input(RECORDS, text_ids=True)}
    sources |= {"personal addresses, 1M records": addresses, "names, 1M records": names}
    rows = [["ids", "opt-outs", "skipped", "records kept", "share of the run", "cells that fail", "suspect cells"]]
    for name, source in (sources | {path.stem: path for path in sorted(PUBLIC_DATA.glob("*.parquet"))}).items():
        with tempfile.TemporaryDirectory(dir=WORK) as folder:
            found = measure(*_own_job("run_with_opt_outs", source, folder, OPT_OUTS, CAPACITY)).answer
        rows.append([name, *(f"{value:.1%}" if isinstance(value, float) else f"{value:,}" for value in found)])
    return rows
