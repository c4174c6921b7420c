"""Flags. Their values stay text here: `Options.parse` validates them as it does for every other caller."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any, get_args

from contribution_bounding.core import __version__
from contribution_bounding.options import CAPACITY, Engine, GroupCapOptions, OrderOptions, OwnerOptions, TableOptions
from contribution_bounding.options.declaring import declared_in
from contribution_bounding.options.parsing import suggest

DATASET_OR_REGISTRY = "the folder or URI that was published to, or a registry for all its members"
INPUT_HELP = "a file, folder, quoted glob or URI: Parquet, CSV, JSON, Arrow, ORC, Excel, Delta or Iceberg"


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Parse a command line. For a flag that its command lacks, name the one that was probably meant."""
    given, unknown = build_parser().parse_known_args(arguments)
    if unknown:
        flags = re.findall(r"--[\w-]+", given.parser.format_usage())
        given.parser.error(f"unrecognized arguments: {' '.join(unknown)}.{suggest(unknown[0], flags)}")
    return given


def build_parser() -> argparse.ArgumentParser:
    """Declare every command with its flags."""
    parser = argparse.ArgumentParser(
        prog="contribution-bounding",
        description="Cap each user's records in multi-owner data before differentially private training.",
        epilog="Exit codes: 0 done, 1 a check failed, 2 bad input or another error.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    _add_commands_on_files(commands)
    _add_commands_on_datasets(commands)
    _add_command(commands, "warm-up", "compile all kernels now, as in an image's build, so that no task has to")
    return parser


def _add_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    command: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    command.add_argument("--json", action="store_true", help="print only JSON on standard output")
    command.set_defaults(parser=command)
    return command


def _add_commands_on_files(commands: Any) -> None:
    bound = _add_command(commands, "bound", "keep as many records as possible within each user's capacity")
    bound.add_argument("input", metavar="INPUT", help=INPUT_HELP)
    bound.add_argument("--output", required=True, metavar="FILE", help="a .parquet, .csv or .jsonl file")
    bound.add_argument("--capacity", required=True, metavar="B", help=CAPACITY.help)
    bound.add_argument(
        "--engine", choices=get_args(Engine), default="local", help="spark writes a folder of Parquet files"
    )
    bound.add_argument("--spark-master", metavar="URL", help="a master or an sc:// address (default: this machine)")

    check = _add_command(commands, "check", "recount a file, or verify a published version; exit 1 if a check fails")
    check.add_argument("input", metavar="DATA", help="bounded records, a published dataset, or one of its versions")
    check.add_argument("--capacity", metavar="B", help="required, except for a published version")
    check.add_argument("--dataset-version", type=int, metavar="N", help="of a published dataset (default: latest)")

    for command in (bound, check):
        command.add_argument("--report", metavar="FILE", help="also write the report, as one self-contained HTML page")

    sweep = _add_command(commands, "sweep", "tabulate what several capacities would keep, and recommend one")
    sweep.add_argument("input", metavar="INPUT", help=INPUT_HELP)
    sweep.add_argument("--capacity", metavar="B,B,...", help="such as 1,2,4,8 (default with --epsilon: powers of two)")
    sweep.add_argument("--epsilon", metavar="E", help="recommend a capacity for one training run at this epsilon")
    sweep.add_argument("--by", metavar="COLUMN", help="break the share kept down by a label; this is not private")

    inspect = _add_command(commands, "inspect", "show how the owners are read, and which user ids are suspect")
    inspect.add_argument("input", metavar="INPUT", help=INPUT_HELP)
    inspect.add_argument(
        "--capacity", metavar="B", help="similar ids are suspect only if together they pass it (default: 1)"
    )
    inspect.add_argument("--show-ids", action="store_true", help="also print the busiest and the suspect ids")
    inspect.add_argument(
        "--write-busiest", metavar="FILE", help="write the ids of the 100 busiest owners, as a start for --exempt"
    )

    inspect.add_argument(
        "--write-unknown", metavar="FILE", help="write the 1,000 most frequent owners who are not in --known-users"
    )
    for command in (bound, sweep):
        _add_options(command, "selection", OrderOptions)
    for command in (bound, check, sweep, inspect):
        _add_options(command, "ids, owners and capacities", TableOptions, OwnerOptions)
    for command in (bound, check, sweep):
        _add_options(command, "caps per group", GroupCapOptions)


def _add_commands_on_datasets(commands: Any) -> None:
    versions = _add_command(commands, "versions", "list the versions of a published dataset")
    versions.add_argument("input", metavar="DATASET", help=DATASET_OR_REGISTRY)

    for name, summary in (
        ("withdraw", "publish the latest version again without some users or records, who then stay out"),
        ("readmit", "lift the opt-out of some users or records for later runs"),
        ("lookup", "list which records of some users are in which versions and training runs"),
    ):
        command = _add_command(commands, name, summary)
        command.add_argument("input", metavar="DATASET", help=DATASET_OR_REGISTRY)
        command.add_argument(
            "--users", required=name == "lookup", metavar="FILE", help="with the column user_id; - is standard input"
        )
        if name != "lookup":
            command.add_argument("--records", metavar="FILE", help="with the dataset's id column")
        command.add_argument("--encoding", metavar="NAME", help="of a file that is not Unicode")
        if name == "readmit":
            command.add_argument("--aliases", metavar="FILE", help="of a registry: end those in the column alias")
        if name == "withdraw":
            command.add_argument(
                "--delete", action="store_true", help="also delete the versions that hold them, and print a receipt"
            )
            command.add_argument("--reference", metavar="TEXT", help="the request's own number, for the receipt")
            command.add_argument("--staging", metavar="FOLDER", help="with --delete, where the runs' staging is")
            command.add_argument(
                "--max-share-withdrawn", metavar="SHARE", help="refuse to take more of the latest version; 1 allows all"
            )
            command.add_argument("--ownership", metavar="FILE", help="the link table of a version of format 1")
            command.add_argument(
                "--missing-value", dest="missing_values", action="append", metavar="TEXT", help="its placeholders"
            )

    prune = _add_command(commands, "prune", "delete the records of old versions, and the leftovers of killed runs")
    prune.add_argument("input", metavar="DATASET", help="the folder or URI that was published to")
    prune.add_argument("--withdrawn", action="store_true", help="the versions that hold withdrawn records")
    prune.add_argument("--keep", metavar="N", help="all but the newest N versions")
    prune.add_argument("--gone", metavar="MEMBER", help="of a registry: a member that you have deleted for good")
    prune.add_argument("--yes", action="store_true", help="delete; without it, only list")


def _add_options(command: argparse.ArgumentParser, title: str, *groups: type) -> None:
    add = command.add_argument_group(title).add_argument
    for name, option in declared_in(*groups).items():
        explanation = option.help + ("; repeat the flag for several" if option.repeated_flag else "")
        if option.default is False:
            add(option.flag, dest=name, action="store_const", const=True, help=explanation)
            continue
        add(
            option.flag,
            dest=name,
            action="append" if option.repeated_flag else "store",
            choices=option.choices or None,
            metavar=None if option.choices else option.metavar,
            help=explanation if option.default in (None, ()) else f"{explanation} (default: {option.default})",
        )
