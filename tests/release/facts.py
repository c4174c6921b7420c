"""An interface as a set of one-line facts, so that an addition adds facts and a break loses one.

Only the standard library is used: the training environment runs this too.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
from unittest import mock

VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def of_module(module):
    package = module.__name__.partition(".")[0]
    for name in module.__all__:
        value, title = getattr(module, name), f"{module.__name__}.{name}"
        yield from of_class(title, value, package) if inspect.isclass(value) else of_call(title, [value])


def of_call(title, functions):
    """The arguments of a function, or of constructors that pass the rest on to the next."""
    parameters = {}
    for function in functions:
        for name, parameter in inspect.signature(function).parameters.items():
            parameters.setdefault(name, parameter)
    parameters.pop("self", None)
    named = [item for item in parameters.values() if item.kind not in VARIADIC]
    # One fact for all, since a new argument without a default is a break too.
    yield f"{title} requires {sorted(item.name for item in named if item.default is item.empty)}"
    yield from (f"{title} takes more: {item.kind.description}" for item in parameters.values() if item.kind in VARIADIC)
    for position, item in enumerate(named):
        yield f"{title} takes {item.name}" + ("" if item.default is item.empty else f" = {item.default!r}")
        if item.kind is item.POSITIONAL_OR_KEYWORD:
            yield f"{title} takes {item.name} at position {position}"


def of_class(title, kind, package):
    ours = [base for base in kind.__mro__ if base.__module__.partition(".")[0] == package]
    if issubclass(kind, Exception):
        yield from (f"{title} is a {base.__name__}" for base in kind.__mro__[1:-2])
    elif "__dataclass_fields__" in vars(kind):  # not `is_dataclass`, which every operator inherits
        members = {field.name: None for field in dataclasses.fields(kind)} | dict(vars(kind))
        for name, member in members.items():
            if not name.startswith("_"):
                yield f"{title} has {name}"
                yield from of_call(f"{title}.{name}", [member]) if inspect.isfunction(member) else ()
    else:
        yield from of_call(title, [vars(base)["__init__"] for base in ours if "__init__" in vars(base)])
        yield from (f"{title} renders {name}" for name in getattr(kind, "template_fields", ()) if name != "pipeline")
        yield from (f"{title} renders files named {suffix}" for suffix in getattr(kind, "template_ext", ()))


def of_command(main):
    class Found(BaseException):
        pass

    def stop(parser, *_):
        raise Found(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop):
            main([])
    except Found as found:
        return list(_of_parser(found.args[0]))
    raise AssertionError("the command parsed no arguments")


def _of_parser(parser):
    yield f"{parser.prog} requires {sorted(_flag(parser, action) for action in parser._actions if action.required)}"
    for action in parser._actions:
        title = f"{parser.prog} {_flag(parser, action)}"
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from _of_parser(command)
            continue
        takes = "no value" if action.nargs == 0 else getattr(action.type, "__name__", "text")
        yield f"{title} takes {takes}, default {action.default!r}"
        yield from (f"{title} may be {choice}" for choice in action.choices or ())
        yield from [f"{title} may be repeated"] * isinstance(action, argparse._AppendAction)


def _flag(parser, action):
    positionals = [item for item in parser._actions if not item.option_strings]
    return action.option_strings[-1] if action.option_strings else f"argument {positionals.index(action) + 1}"


def of_json(title, value):
    yield f"{title} is {type(value).__name__}"
    if isinstance(value, dict):
        for key, item in value.items():
            yield from of_json(f"{title}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from of_json(f"{title}[]", item)


def call(main, line):
    """The exit code of a command, and what it printed as JSON."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        try:
            code = main([*line.split(), "--json"])
        except SystemExit as stopped:
            code = stopped.code
    return code, json.loads(printed.getvalue() or "null")


def of_calls(program, main, lines):
    for name, line in lines.items():
        code, printed = call(main, line)
        yield f"{program}, {name}: exits with {code}"
        yield from of_json(f"{program}, {name}: JSON", printed)
