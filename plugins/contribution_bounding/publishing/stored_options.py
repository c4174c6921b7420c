"""The options by which a version was read, with the tables of ids that its manifest lists."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.options import NAMES_BESIDE_ORDER, Options
from contribution_bounding.ownership.aliases import ALIAS_COLUMNS, NO_ALIASES, read_aliases
from contribution_bounding.ownership.exemptions import Exempt
from contribution_bounding.ownership.id_sets import NO_IDS
from contribution_bounding.publishing.old_formats import has_older_keys, joins_binary_forms
from contribution_bounding.publishing.private_files import load_table
from contribution_bounding.tables.source import Source


def options_of_version(dataset: Dataset, manifest: Manifest, **given: object) -> Options:
    """Return the options by which a version's owners were read, with its aliases, placeholders and exempt owners."""
    options = Options.inherit(manifest.options, NAMES_BESIDE_ORDER, **given).for_own_output()
    options = replace(options, joins_binary_forms=joins_binary_forms(dataset.read_all(Manifest)))
    # Older rules saw no unknown owner in some cells, such as \N, or an address that a pattern left unread.
    if manifest.records_missing_owner or has_older_keys(manifest) or options.reading.pattern:
        options = replace(options, on_missing_owner="keep")
    if options.exempt is None and manifest.options.get("exempt_sha256"):
        options = replace(options, exempt=Exempt.of(read_exempt(dataset, manifest)))
    if not manifest.aliases:
        return options
    if options.aliases is None and manifest.options.get("aliases_sha256"):
        pairs = Source.from_table("the stored aliases", load_table(dataset, manifest.aliases).drop_null())
        options = replace(options, aliases=read_aliases(pairs, options.id_rules))
    return replace(options, missing_values=options.missing_values or read_placeholders(dataset, manifest))


def read_exempt(dataset: Dataset, manifest: Manifest) -> pa.Array:
    """Return the ids that were exempt when a version was published."""
    return load_table(dataset, manifest.exempt)["id"].combine_chunks() if manifest.exempt else NO_IDS.array


def read_placeholders(dataset: Dataset, manifest: Manifest) -> tuple[str, ...]:
    """Return a version's `missing_values`. The oldest did not store them."""
    if not manifest.aliases:
        return ()
    rows = load_table(dataset, manifest.aliases)
    return tuple(rows["alias"].filter(rows["user_id"].is_null()).to_pylist())


def has_same_placeholders(dataset: Dataset, manifest: Manifest, options: Options) -> bool:
    """Tell whether the options have the `missing_values` with which a version was read."""
    if manifest.aliases:
        return sorted(options.missing_values) == sorted(read_placeholders(dataset, manifest))
    return options.missing_values_sha256 == manifest.options.get("missing_values_sha256")


def tabulate_aliases(options: Options) -> pa.Table:
    """Return the aliases and placeholders as a version stores them. A placeholder is an alias of nobody."""
    aliases = options.aliases or NO_ALIASES
    placeholders = pa.array(options.missing_values, pa.large_string())
    columns = ([aliases.keys, placeholders], [aliases.users, pa.nulls(len(placeholders), pa.large_string())])
    return pa.table(list(map(pa.chunked_array, columns)), list(ALIAS_COLUMNS))
