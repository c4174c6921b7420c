"""A release that reads more owners than the one before it, as a later one will: it only raises the matching version."""

import sys
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pyarrow as pa

from contribution_bounding.ownership import owner_columns
from contribution_bounding.publishing import old_formats

MARK = "rot:"


def hide(user):
    """Write an owner in a form that only the later release reads, and in which the raw search finds nothing."""
    return MARK + user[::-1].replace("@", "#")


class Releases(ExitStack):
    """The earlier release is at work until `upgrade` is called, and today's code is again when this is closed."""

    def __init__(self):
        super().__init__()
        self.is_upgraded, read_ids = False, owner_columns._read_ids

        def read_hidden_ids(*arguments):
            rows, ids = read_ids(*arguments)
            ids = ids.to_pylist()
            stay = [index for index, name in enumerate(ids) if self.is_upgraded or MARK not in (name or "")]
            shown = [name.removeprefix(MARK)[::-1].replace("#", "@") if MARK in (name or "") else name for name in ids]
            return rows[np.array(stay, np.int64)], pa.array([shown[index] for index in stay], pa.string())

        self.enter_context(mock.patch.object(owner_columns, "_read_ids", read_hidden_ids))

    def upgrade(self):
        self.is_upgraded, raised = True, old_formats.MATCHING_VERSION + 1
        for name, module in list(sys.modules.items()):
            if name.startswith("contribution_bounding") and hasattr(module, "MATCHING_VERSION"):
                self.enter_context(mock.patch.object(module, "MATCHING_VERSION", raised))
