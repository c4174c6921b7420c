"""Hold typed numbers to the limits of the trigger form, and trace an error back to the field that caused it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

from contribution_bounding.compat import Context
from contribution_bounding.core.errors import hide_addresses
from contribution_bounding.operators.runs import conf_of
from contribution_bounding.options.parsing import is_unset, parse_number


def refuse_numbers_past_limits(task: Any, context: Context) -> None:
    """Hold a number that came as text to its Param's `minimum` and `maximum`, which Airflow applies only to numbers.

    Our forms take numbers in text fields, because Airflow's number field changes what is typed: it turns a share of 5
    into its maximum of 1, and 0,5 into another number.
    """
    conf = conf_of(context)
    for name in task.declared_arguments if conf else ():
        written = task.as_written(name)
        passed_on = re.fullmatch(r"\{\{\s*params\.(\w+)\s*\}\}", written) if isinstance(written, str) else None
        if not passed_on or (key := passed_on[1]) not in context["dag"].params or not isinstance(conf.get(key), str):
            continue
        schema = context["dag"].params.get_param(key).schema
        is_left_empty = is_unset(conf[key]) and "null" in schema.get("type", ())
        if schema.keys() & {"minimum", "maximum"} and not is_left_empty:
            task.argument(name)  # its own refusal says more, such as the scale of a share
            parse_number(name, conf[key], schema.get("minimum", -math.inf), schema.get("maximum", math.inf))


def find_fields_at_fault(task: Any, context: Context, message: str) -> Iterator[str]:
    """Yield the title of each Param that the run was triggered with, and whose argument or path the message names."""
    if not (conf := conf_of(context)):
        return
    params = context["dag"].params
    for name in task.declared_arguments:
        written = task.as_written(name)
        keys = set(re.findall(r"\bparams\.(\w+)", written)) if isinstance(written, str) else set()
        for key in sorted(key for key in keys if key in params and conf.get(key) not in (None, "")):
            # A name such as capacity is also an ordinary word, so it counts only as the subject of the message.
            names_argument = re.search(rf"\b{name}\b" if "_" in name else rf"^{name}\b", message)
            names_path = f"{hide_addresses(str(conf[key]))} does not exist" in message
            if names_argument or names_path:
                yield params.get_param(key).schema.get("title") or key
