"""What the check leaves for publication beside the records. These files hold user ids, which XCom must not."""

from __future__ import annotations

import errno
import hashlib
import logging
from collections.abc import Callable
from functools import partial

import pyarrow as pa

from contribution_bounding.core.storage import Location
from contribution_bounding.pipeline.backend import Recounted
from contribution_bounding.publishing.plan import Plan
from contribution_bounding.publishing.private_files import tabulate_ids, write_private_file
from contribution_bounding.publishing.rule_tables import RuleTables
from contribution_bounding.publishing.stored_options import tabulate_aliases

log = logging.getLogger(__name__)

Writers = dict[str, Callable[[Location], object]]  # by the field of `Checked` that names the file
FILE_NAMES = {
    "ledger_uri": "ledger",
    "opt_outs_uri": "capacities",
    "given_aliases_uri": "given-aliases",
    "aliases_uri": "aliases",
    "exempt_uri": "exempt",
    "lifted_uri": "lifted",
}


def choose_side_files(plan: Plan, counts: Recounted, tables: RuleTables) -> Writers:
    """Return a writer for each file that this run needs."""
    given, options = plan.run.given, plan.options
    writers: Writers = {}
    if counts.write_ledger is not None:
        writers["ledger_uri"] = counts.write_ledger
    if given.capacities is not None:
        writers["opt_outs_uri"] = partial(tables.save_capacities, given.capacities)
    if given.aliases is not None:
        writers["given_aliases_uri"] = partial(write_private_file, rows=given.aliases.rows)
    if options.aliases or options.missing_values:
        writers["aliases_uri"] = partial(write_private_file, rows=tabulate_aliases(options))
    if given.exempt:
        writers["exempt_uri"] = partial(write_private_file, rows=pa.table({"id": given.exempt.array}))
    if plan.lifted:
        writers["lifted_uri"] = partial(write_private_file, rows=tabulate_ids(plan.lifted))
    return writers


def write_side_files(
    writers: Writers, records: Location, folder: Location | None, *, may_be_read_only: bool
) -> dict[str, Location]:
    """Write the files into a folder, by default one beside the records. Return all, or none if that is read-only."""
    place = folder or records.parent / "_checked" / hashlib.sha256(records.name.encode()).hexdigest()[:16]
    files = {field: place / f"{FILE_NAMES[field]}.parquet" for field in writers}
    try:
        for field, write in writers.items():
            if folder:
                folder.parent.make_private_folder()
            place.make_private_folder()
            write(files[field])
    except OSError as error:
        is_read_only = isinstance(error, PermissionError) or error.errno == errno.EROFS
        if not (is_read_only and may_be_read_only):
            raise
        log.warning("%s cannot be written. To publish these records, let the publishing task check them.", place)
        return {}
    return files
