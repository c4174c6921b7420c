"""Write the reference pages of the manual from the code's own declarations. `make format` runs this."""

from __future__ import annotations

import argparse
import ast
import importlib
import inspect
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from contribution_bounding import api, operators
from contribution_bounding.cli.arguments import build_parser
from contribution_bounding.operators import group
from contribution_bounding.options import OPTIONS
from contribution_bounding.options.declaring import Option
from contribution_bounding.results.reports import Step
from contribution_bounding.settings import SETTINGS

PROJECT = Path(__file__).resolve().parents[1]
FOLDER, TRAINER = PROJECT / "docs" / "reference", PROJECT / "include" / "training"
NOTICE = "<!-- Written by `make format` from the code. Change the code, and not this file. -->"


def render_pages() -> dict[Path, str]:
    """Return the text of each generated page, by its path."""
    pages = {
        "operators": _operators(),
        "options": _options(),
        "functions": _functions(),
        "commands": _commands(),
        "settings": _settings(),
    }
    return {FOLDER / f"{name}.md": "\n\n".join([NOTICE, *parts]) + "\n" for name, parts in pages.items()}


def _operators() -> Iterator[str]:
    yield "# Operators"
    yield (
        "Import these from `contribution_bounding.operators`. [Your own DAGs](../guides/dags.md) shows how they fit "
        "together. Each also takes Airflow's usual arguments. An argument is templated unless it is marked as fixed."
    )
    for name in ["contribution_bounding_group", *_operators_by_step()]:
        item = getattr(operators, name)
        declared: Mapping[str, Option] = getattr(item, "declared_arguments", group.ARGUMENTS)
        shared = [] if name == "WithdrawOperator" else sorted(declared.keys() & OPTIONS.keys())
        own = [option for each, option in declared.items() if each not in OPTIONS or option.is_required]
        own.sort(key=lambda option: (option.name != "source", not option.is_required))
        templated = getattr(item, "template_fields", [each for each in declared if declared[each].is_templated])
        yield f"## `{name}`"
        yield _describe(item.__doc__)
        rows = (_option_row(option, is_fixed=option.name not in templated) for option in own)
        yield _table(["Argument", "Default", "Meaning"], rows)
        if shared:
            yield f"It also takes [the options](options.md) {', '.join(f'`{each}`' for each in shared)}."
    yield "## `dataset_asset(destination)`"
    yield _describe(operators.dataset_asset.__doc__)


def _operators_by_step() -> list[str]:
    names = [name for name in operators.__all__ if name.endswith("Operator")]
    return sorted(names, key=lambda name: get_args(Step).index(getattr(operators, name).step))


def _options() -> Iterator[str]:
    yield "# Options"
    yield "These mean the same for `bound()`, the commands and the operators. [Inputs](inputs.md) has the details."
    rows = ([row[0], f"`{option.flag}`", *row[1:]] for option in OPTIONS.values() for row in [_option_row(option)])
    yield _table(["Option", "Flag", "Default", "Meaning"], rows)


def _functions() -> Iterator[str]:
    yield "# Functions"
    yield "## `contribution_bounding`"
    yield "### `bound`"
    yield "```signature\nbound(records, capacity, **options)\n```"
    yield _describe(api.bound.__doc__)
    yield f"It takes all [the options](options.md), and `scratch`: {api.BOUND_OPTIONS['scratch'].help}."
    yield "### `BoundResult`"
    yield f"{_describe(api.BoundResult.__doc__)} Its fields are `records` and [`summary`](results.md#the-summary)."
    yield "## `bounded_training`"
    yield "[Training in detail](training.md) explains the arguments."
    # Its source is read and not imported, since it needs packages that cannot be installed beside Airflow.
    modules = [ast.parse(path.read_text()) for path in sorted(TRAINER.glob("bounded_training/**/*.py"))]
    defined = {getattr(node, "name", None): node for module in modules for node in module.body}
    for name in _import_from_trainer("bounded_training").__all__:
        yield f"### `{name}`"
        yield from _describe_source(defined[name])


def _describe_source(node: Any) -> Iterator[str]:
    if isinstance(node, ast.FunctionDef):
        yield f"```signature\n{_signature(node)}\n```"
    yield _describe(ast.get_docstring(node))
    functions = {item.name: item for item in node.body if isinstance(item, ast.FunctionDef)}
    methods = [item for name, item in functions.items() if not name.startswith("_")]
    if isinstance(node, ast.ClassDef) and node.name in ("AccuracyByClass", "Auc"):  # their methods are not for callers
        yield f"```signature\n{_signature(functions['__init__']).replace('__init__', node.name)}\n```"
    elif isinstance(node, ast.ClassDef) and methods:
        rows = ([f"`{_signature(item)}`", (ast.get_docstring(item) or "").partition("\n")[0]] for item in methods)
        yield _table(["Member", "Meaning"], rows)


def _signature(function: ast.FunctionDef) -> str:
    for argument in ast.walk(function.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    if any("property" in ast.unparse(decorator) for decorator in function.decorator_list):
        return function.name
    return f"{function.name}({re.sub(r'^(self|cls)(, |$)', '', ast.unparse(function.args))})"


def _commands() -> Iterator[str]:
    yield "# Commands"
    yield (
        "The exit code is 0 when done, 1 when a check fails, and 2 for bad input or another error. Every command takes "
        "`--json`, which prints only JSON on standard output. Logs and progress go to standard error."
    )
    for parser in (build_parser(), _import_from_trainer("bounded_training.cli").build_parser()):
        yield f"## `{parser.prog}`"
        commands = next(action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
        for name, command in commands.choices.items():
            actions = [action for action in command._actions if action.dest not in ("help", "json")]
            is_shared = name in ("bound", "check", "sweep", "inspect") and parser.prog == "contribution-bounding"
            shared = [each for each in actions if is_shared and each.dest in OPTIONS and each.dest != "capacity"]
            yield f"### `{parser.prog} {name}`"
            yield f"{command.description[0].upper()}{command.description[1:]}."
            if own := [_flag_row(action) for action in actions if action not in shared]:
                yield _table(["Argument", "Meaning"], own)
            if shared:
                flags = ", ".join(f"`{action.option_strings[0]}`" for action in shared)
                yield f"It also takes [the options](options.md) {flags}."


def _flag_row(action: argparse.Action) -> list[str]:
    value = "" if action.nargs == 0 else str(action.metavar or "|".join(action.choices or ()) or action.dest.upper())
    needed = "required; " if action.required and action.option_strings else ""
    return [f"`{' '.join(filter(None, [*action.option_strings, value]))}`", needed + _as_text(action.help or "")]


def _settings() -> Iterator[str]:
    yield "# Settings"
    yield (
        "These configure the shipped DAGs. Give one as an environment variable with the prefix `BOUNDING_`, such as "
        "`BOUNDING_OUTPUT`. [Deployment](../guides/deployment.md#settings) has the other ways."
    )
    rows = ([f"`{name}`", _as_code(item.default), _as_text(item.meaning)] for name, item in SETTINGS.items())
    yield _table(["Name", "Default", "Meaning"], rows)


def _option_row(option: Option, *, is_fixed: bool = False) -> list[str]:
    choices = f" ({', '.join(map(_as_code, option.choices))})" if option.choices else ""
    default = "required" if option.is_required or option is OPTIONS["capacity"] else _as_code(option.default)
    return [f"`{option.name}`", default, _as_text(option.help) + choices + ("; fixed" if is_fixed else "")]


def _describe(docstring: str | None) -> str:
    """Return a docstring without its list of parameters, which the tables give."""
    return re.split(r"^:(?:param|raises)", inspect.cleandoc(docstring or ""), flags=re.MULTILINE)[0].strip()


def _as_code(value: object) -> str:
    return "" if value in (None, ()) else f"`{value}`"


def _as_text(words: str) -> str:
    return words.replace("$", "\\$").replace("*", "\\*").replace("<", "&lt;")


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *([cell.replace("|", " or ") for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _import_from_trainer(module: str) -> Any:
    sys.path.append(str(TRAINER))
    try:
        return importlib.import_module(module)
    finally:
        sys.path.remove(str(TRAINER))


if __name__ == "__main__":
    for path, text in render_pages().items():
        path.write_text(text)
