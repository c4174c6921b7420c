"""Flags. Their values stay text here: `Options.parse` validates them as it does for every other caller."""

from __future__ import annotations

import argparse

from contribution_bounding import __version__
from contribution_bounding.options import ENGINES, MISSING_OWNER_POLICIES, ORDERS, READY_WEIGHTS, SUSPECT_ID_POLICIES

INPUT_HELP = "a file, folder, quoted glob or URI: Parquet, CSV, JSON, Arrow, ORC, Excel, Delta or Iceberg"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="contribution-bounding",
        description="Cap each user's records in multi-owner data before differentially private training.",
        epilog="Exit codes: 0 done, 1 a check failed, 2 bad input or another error.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("--json", action="store_true", help="print only JSON on standard output")
        return command

    bound = add_command("bound", "keep as many records as possible within each user's capacity")
    bound.add_argument("input", metavar="INPUT", help=INPUT_HELP)
    bound.add_argument("--output", required=True, metavar="FILE", help="a .parquet, .csv or .jsonl file")
    bound.add_argument("--capacity", required=True, metavar="B", help="the most records that one user may own")
    bound.add_argument("--engine", choices=ENGINES, default="local", help="spark writes a folder of Parquet files")
    bound.add_argument("--spark-master", metavar="URL", help="a master or an sc:// address (default: this machine)")
    _add_selection(bound)
    _add_reading(bound)

    check = add_command("check", "recount a file, or verify a published version; exit 1 if a check fails")
    check.add_argument("input", metavar="DATA", help="bounded records, a published dataset, or one of its versions")
    check.add_argument("--capacity", metavar="B", help="required, except for a published version")
    check.add_argument("--dataset-version", type=int, metavar="N", help="of a published dataset (default: latest)")
    _add_reading(check)

    for command in (bound, check):
        command.add_argument("--report", metavar="FILE", help="also write the report, as one self-contained HTML page")

    sweep = add_command("sweep", "tabulate what several capacities would keep")
    sweep.add_argument("input", metavar="INPUT", help=INPUT_HELP)
    sweep.add_argument("--capacity", required=True, metavar="B,B,...", help="such as 1,2,4,8")
    sweep.add_argument("--by", metavar="COLUMN", help="break the share kept down by a label; this is not private")
    _add_selection(sweep)
    _add_reading(sweep)

    for command in (bound, check, sweep):
        add = command.add_argument_group("caps per group").add_argument
        add("--group-column", metavar="COLUMN", help="such as a month or a venue; never computed from contents")
        add("--group-capacity", metavar="N", help="the most records of one user in one group")

    inspect = add_command("inspect", "show how the owners are read, and which user ids are suspect")
    inspect.add_argument("input", metavar="INPUT", help=INPUT_HELP)
    inspect.add_argument(
        "--capacity", metavar="B", help="similar ids are suspect only if together they pass it (default: 1)"
    )
    inspect.add_argument("--show-ids", action="store_true", help="also print the busiest and the suspect ids")
    _add_reading(inspect)

    versions = add_command("versions", "list the versions of a published dataset")
    versions.add_argument("input", metavar="DATASET", help="the folder or URI that was published to")

    for name, summary in (
        ("withdraw", "publish the latest version again without some users or records, who then stay out"),
        ("readmit", "lift the opt-out of some users or records for later runs"),
        ("lookup", "list which records of some users are in which versions and training runs"),
    ):
        command = add_command(name, summary)
        command.add_argument("input", metavar="DATASET", help="the folder or URI that was published to")
        command.add_argument(
            "--users", required=name == "lookup", metavar="FILE", help="with the column user_id; - is standard input"
        )
        if name != "lookup":
            command.add_argument("--records", metavar="FILE", help="with the dataset's id column")
        command.add_argument("--encoding", metavar="NAME", help="of a file that is not Unicode")
        if name == "withdraw":
            command.add_argument("--ownership", metavar="FILE", help="the link table of a version of format 1")
            command.add_argument(
                "--missing-value", dest="missing_values", action="append", metavar="TEXT", help="its placeholders"
            )

    prune = add_command("prune", "delete the records of old versions, and the leftovers of killed runs")
    prune.add_argument("input", metavar="DATASET", help="the folder or URI that was published to")
    prune.add_argument("--withdrawn", action="store_true", help="the versions that hold withdrawn records")
    prune.add_argument("--keep", metavar="N", help="all but the newest N versions")
    prune.add_argument("--yes", action="store_true", help="delete; without it, only list")

    add_command("warm-up", "compile all kernels now, as in an image's build, so that no task has to")
    return parser


def _add_selection(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("selection").add_argument
    add("--order", choices=ORDERS, help="which records users prefer (default: random); optimal keeps the most")
    add(
        "--weight-column",
        metavar="COLUMN",
        help="for --order optimal or weight; one computed from contents voids the privacy guarantee",
    )
    add("--weight-by", choices=READY_WEIGHTS, help="in its place: a record weighs as much as it has owners")
    add("--max-rounds", metavar="R", help="stop after this many rounds (default: no limit)")
    add("--seed", metavar="N", help="fixes the random order and all ties (default: 0)")


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("ids, owners and capacities").add_argument
    add("--capacities", metavar="FILE", help="per-user overrides with columns user_id, capacity; 0 opts out")
    add(
        "--owner-column",
        dest="owner_columns",
        action="append",
        metavar="COLUMN",
        help="repeat for several; may be a path such as authors[].id (default: owners)",
    )
    add(
        "--owner-separator", action="append", metavar="TEXT", help="what parts the owners in a cell; repeat for several"
    )
    add("--owner-pattern", metavar="REGEX", help="in its place: each match in a cell is an owner (RE2)")
    add("--aliases", metavar="FILE", help="other ids of the same user, with columns alias, user_id")
    add("--on-suspect-ids", choices=SUSPECT_ID_POLICIES, help="where an id may not be one person (default: warn)")
    add(
        "--ownership",
        metavar="FILE",
        help="a link table of record id, owner and optional rank; a rank computed from contents voids the guarantee",
    )
    add("--id-column", metavar="COLUMN", help="unique ids, never a hash of contents (default: record_id)")
    add(
        "--exact-ids",
        action="store_const",
        const=True,
        help="do not trim, normalise or fold the case of user ids",
    )
    add("--on-missing-owner", choices=MISSING_OWNER_POLICIES, help="default: drop")
    add(
        "--missing-value",
        dest="missing_values",
        action="append",
        metavar="TEXT",
        help="a placeholder that means an unknown owner; repeat for several",
    )
    add("--encoding", metavar="NAME", help="of text files that are not Unicode, such as cp1251")
    add("--records-path", metavar="PATH", help="where the records lie in a JSON document, such as value")
    add("--schema", metavar="TYPES", help="of a text source, as in label:int64,text:string; or such a JSON file")
