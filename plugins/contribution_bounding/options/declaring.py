"""How an option is declared, and how signatures and errors follow from the declarations.

An option is one field of a `TypedDict`, annotated with an `Option`. A function takes such fields as
`**options: Unpack[...]`, which editors complete and type checkers verify.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Required, TypeVar, get_args, get_origin, get_type_hints

from contribution_bounding.options.parsing import is_unset, parse_choice, suggest

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """All that the function, the command and the operators know about one keyword argument."""

    help: str
    parser: Callable[[str, Any], Any] | None = None  # without one, a value that is no choice is taken as it is
    default: Any = None
    metavar: str = "TEXT"  # stands for the value in the command's help
    repeated_flag: str | None = None  # the flag, if the command takes it once for each item
    holds_ids: bool = False  # so only its digest may reach XCom or a manifest
    is_templated: bool = True
    # These are filled in from the field that the option annotates.
    name: str = ""
    annotation: Any = None
    is_required: bool = False

    @property
    def choices(self) -> tuple[str, ...]:
        """The values of the `Literal` in its type, if it has one."""
        literals = [kind for kind in get_args(self.annotation) if get_origin(kind) is Literal]
        return get_args(literals[0]) if literals else ()

    @property
    def flag(self) -> str:
        """Its flag in the command."""
        return self.repeated_flag or "--" + self.name.replace("_", "-")

    def parse(self, value: Any) -> Any:
        """Validate a value, and return it in its plain form. One that is unset gives the default, if there is one."""
        value = self.default if is_unset(value) else value
        if value is None:
            return None
        if self.choices:
            return parse_choice(self.name, value, self.choices)
        return self.parser(self.name, value) if self.parser else value


def declared_in(*groups: Any) -> dict[str, Option]:
    """Return the options that these `TypedDict`s declare, by name."""
    options = {}
    for group in groups:
        for name, hint in get_type_hints(group, include_extras=True).items():
            is_required = get_origin(hint) is Required
            match get_args(get_args(hint)[0] if is_required else hint):
                case (annotation, Option() as option):
                    options[name] = replace(option, name=name, annotation=annotation, is_required=is_required)
    return options


def takes_options(options: Mapping[str, Option], *, takes_more: bool = False) -> Callable[[Function], Function]:
    """List these options in a function's signature and docstring, where `help()` and Airflow look for them.

    :param takes_more: the function passes other keyword arguments on, so its `**` parameter stays
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        for option in options.values():
            default = inspect.Parameter.empty if option.is_required else option.default
            named.append(
                inspect.Parameter(option.name, rest.KEYWORD_ONLY, default=default, annotation=option.annotation)
            )
        function.__signature__ = signature.replace(parameters=[*named, rest] if takes_more else named)  # type: ignore[attr-defined]
        listed = "".join(f"\n:param {name}: {option.help}" for name, option in options.items())
        function.__doc__ = (inspect.cleandoc(function.__doc__ or "") + listed).strip()
        return function

    return decorate


def refuse_unknown_names(caller: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raise `TypeError` for a keyword argument that is not known, and name the one that was probably meant."""
    for name in given:
        if name not in known:
            advice = suggest(name, known) or " `help()` lists those that it has."
            raise TypeError(f"{caller} has no argument '{name}'.{advice}")
