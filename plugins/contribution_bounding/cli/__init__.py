"""The command `contribution-bounding`."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Sequence

import msgspec

from contribution_bounding.cli.arguments import parse_arguments
from contribution_bounding.core.errors import describe_safely
from contribution_bounding.runtime.machine import collect_garbage_seldom

BAD_INPUT, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    given = parse_arguments(arguments)
    log = logging.getLogger("contribution_bounding")
    handler = logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with collect_garbage_seldom():
            from contribution_bounding.cli import commands  # after parsing, so that --help is quick

            outcome = getattr(commands, given.command.replace("-", "_"))(given)
        try:
            print(_format_json(outcome.data) if given.json else "\n".join(outcome.lines), flush=True)
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(outcome.exit_code)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        print(f"error: {describe_safely(error)}", file=sys.stderr)
        return BAD_INPUT
    finally:
        log.removeHandler(handler)


def _format_json(data: object) -> str:
    return msgspec.json.format(json.dumps(data), indent=2)  # `json` indents in Python, ten times as slowly
