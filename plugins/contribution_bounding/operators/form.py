"""Trace an error back to the field of the trigger form that caused it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from contribution_bounding.compat import Context
from contribution_bounding.core.errors import hide_addresses
from contribution_bounding.operators.runs import conf_of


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
