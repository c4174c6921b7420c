"""The command `bounded-training`."""

from __future__ import annotations

import argparse
import json
import logging
import sys
from collections.abc import Sequence

from bounded_training.core import __version__
from bounded_training.core.errors import describe_safely
from bounded_training.errors import RESERVED, with_cost


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    given = vars(build_parser().parse_args(arguments))
    command, as_json = given.pop("command"), given.pop("json")
    log, handler = logging.getLogger("bounded_training"), logging.StreamHandler(sys.stderr)
    reserved_before = len(RESERVED)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        from bounded_training import commands  # after parsing, so that --help is quick

        data, text = getattr(commands, command)(**{name: value for name, value in given.items() if value is not None})
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        print(f"error: {with_cost(describe_safely(error), reserved_before)}", file=sys.stderr)
        return 2
    finally:
        log.removeHandler(handler)
    print(json.dumps(data, indent=2) if as_json else text)
    return 0


def _parse_argument(given: str) -> tuple[str, object]:
    name, equals, value = given.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError("write it as NAME=VALUE")
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value


def build_parser() -> argparse.ArgumentParser:
    """Declare every command with its flags."""
    parser = argparse.ArgumentParser(
        prog="bounded-training", description="Train on a contribution-bounded dataset with a user-level epsilon."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("--json", action="store_true", help="print only JSON on standard output")
        return command

    epsilon = add_command("epsilon", "the user-level epsilon for given noise")
    epsilon.add_argument("--noise-multiplier", type=float, required=True, help="noise per unit of the clipping norm")
    noise = add_command("noise", "the noise multiplier for a user-level epsilon")
    for command in (epsilon, noise):
        source = command.add_mutually_exclusive_group(required=True)
        source.add_argument("--capacity", type=int, metavar="B", help="the most records of one user")
        source.add_argument("--dataset", help="take b from a published version's checked max_contribution")

    sweep = add_command("sweep", "add the noise that each capacity needs to `contribution-bounding sweep --json`")
    sweep.add_argument("file", nargs="?", default="-", metavar="FILE", help="default: standard input")

    train = add_command("train", "train a shipped model or your own, and write it with its statement")
    _add_training_flags(train)

    for command in (epsilon, noise, train):
        command.add_argument("--dataset-version", type=int, metavar="N", help="default: the latest")
        command.add_argument("--allow-withdrawn", action="store_true", help="open it although records were withdrawn")
    for command in (noise, sweep, train):
        command.add_argument("--epsilon", type=float, required=True, help="the user-level target")
    for command in (epsilon, noise, sweep, train):
        for flag, kind, meaning, default in (
            ("--sample-rate", float, "each record's chance to be in a batch", "0.03; with --model 64 / records"),
            ("--steps", int, "the number of batches", "200; with --model 60"),
            ("--delta", float, "well below 1 / users", 1e-6),
        ):
            hint = f" (default: {default})" if command is train else ""
            command.add_argument(flag, type=kind, required=command is not train, help=meaning + hint)

    spent = add_command("spent", "list the runs on a dataset with their models, and their composed epsilon")
    spent.add_argument("dataset", metavar="DATASET", help="or a registry, for all its members")
    spent.add_argument("--delta", type=float, help="default: that of the last run")
    spent.add_argument(
        "--verify", metavar="PATH", help="say which run made the weights in this file or folder, or fail"
    )
    return parser


def _add_training_flags(train: argparse.ArgumentParser) -> None:
    train.add_argument("dataset", metavar="DATASET", help="the folder or URI that was published to")
    train.add_argument("--output", required=True, metavar="FOLDER", help="each run gets a folder in it")
    train.add_argument("--total-epsilon", type=float, help="for all runs on the dataset (default: the last one given)")
    train.add_argument("--once", action="store_true", help="refuse a version that was trained on before")
    train.add_argument("--skip-withdrawals", action="store_true", help="refuse a version that a withdrawal made")
    train.add_argument("--learning-rate", type=float, help="default: 0.025; with --model 0.003")
    train.add_argument("--model", metavar="NAME", help="a model on a hub or in a folder, to fine-tune with LoRA")
    train.add_argument("--prompt-column", help="with --model and --reply-column: learn the replies alone")
    train.add_argument("--reply-column", help="with --prompt-column")
    train.add_argument("--messages-column", help="with --model: chats, of which the assistant's messages are learnt")
    train.add_argument("--label", dest="labels", action="append", help="with --model: classify; repeat for each label")
    train.add_argument("--function", metavar="MODULE:NAME", help="your own training function, which is given a Job")
    train.add_argument(
        "--set", dest="arguments", action="append", type=_parse_argument, metavar="NAME=VALUE", help="for that function"
    )
    train.add_argument("--max-tokens", type=int, help="with --model: of each record (default: 128)")
    train.add_argument("--lora-rank", type=int, help="with --model (default: 8)")
    train.add_argument("--text-column", help="default: text")
    train.add_argument("--label-column", help="default: label")
    train.add_argument("--positive-label", dest="positive_labels", action="append", help="default: 1 and true")
    train.add_argument("--public-test", metavar="FILE", help="Parquet that is public, on which a score costs nothing")
    train.add_argument("--score-epsilon", type=float, help="also spend this on a score on held-out records")
    train.add_argument("--test-share", type=float, help="to hold out (default: 0.2 with --score-epsilon, else none)")
    train.add_argument("--name", help="what `spent` calls the run")
