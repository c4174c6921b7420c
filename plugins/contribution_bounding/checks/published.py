"""Verify a published version against its manifest."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from contribution_bounding.checks.recount import recount
from contribution_bounding.checks.verdict import judge_recount
from contribution_bounding.data.inputs import open_capacities, open_ownership
from contribution_bounding.data.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import OPTION_NAMES, Options
from contribution_bounding.publishing.dataset import MANIFEST_NAME, AlteredError, Dataset, Manifest, latest
from contribution_bounding.publishing.ledger import Ledger, open_version


def find_version(place: Location, number: int | None) -> tuple[Dataset, Manifest] | None:
    """The version meant by a dataset, a version's folder or a manifest. None for any other path."""
    is_inner = place.parent.name in ("versions", "manifests") and (place.parent.parent / "manifests").exists()
    dataset = Dataset(place.parent.parent if is_inner else place)
    if not is_inner and not (place / "manifests").children():
        return None
    manifests = dataset.manifests()
    if is_inner and MANIFEST_NAME.fullmatch(place.name):
        manifests = [item for item in manifests if item["version"] == int(place.name[:8])]
    elif is_inner:
        manifests = [item for item in manifests if item["path"] == f"versions/{place.name}"]
    manifest = latest([item for item in manifests if number in (None, item["version"])])
    if manifest is None:
        raise BoundingError(f"{place} has no such committed version. `versions` lists those that exist.")
    return dataset, manifest


def check_version(
    dataset: Dataset, manifest: Manifest, given: dict[str, Any], ownership: Any, capacities: Any
) -> dict[str, Any]:
    """Checksums, then a recount under the manifest's options, except for those that are `given`."""
    options = _options(manifest, given, capacities is not None)
    if manifest["link_table"] and manifest["mode"] == "replace" and ownership is None:
        raise BoundingError("This version's owners came from a link table. Give it with --ownership.")

    result = {"version": manifest["version"], "uri": str(dataset.root / manifest["path"])}
    try:
        records = open_version(dataset, manifest)
        listed = {entry["path"].rpartition("/")[2] for entry in manifest["files"]}
        present = {file.name for file in (dataset.root / manifest["path"]).children() if file.name[0] not in "._"}
        if present - listed:
            raise AlteredError(f"{result['uri']} holds a file that its manifest does not list.")
        ledger = Ledger.read(dataset, manifest["version"]) if manifest["mode"] == "append" else None
    except AlteredError as error:
        return result | {"checks": [_check("files_intact", f"The files are as published. {error}", False)]}

    per_user = open_capacities(capacities, options)
    counts = recount(records, options, open_ownership(ownership, options), per_user, None, ledger)
    agrees = all(counts.figures[key] == manifest[key] for key in ("records", "max_contribution"))
    checks = [
        _check("files_intact", "The files are as published", True),
        _check("manifest_agrees", "The manifest's record count and largest contribution are right", agrees),
    ]
    return result | counts.figures | {"checks": checks + judge_recount(counts, {})}


def _options(manifest: Manifest, given: dict[str, Any], has_capacities: bool) -> Options:
    stored = {name: value for name, value in manifest["options"].items() if name in OPTION_NAMES}
    options = Options.parse(**(stored | given))
    if manifest["records_missing_owner"]:
        if manifest["options"]["missing_values_sha256"] and not options.missing_values:
            raise BoundingError("This version keeps records with placeholder owners. List those with --missing-value.")
        options = replace(options, on_missing_owner="keep")
    if manifest["capacities_sha256"] and not has_capacities and "capacity" not in given:
        # A manifest holds only the digest of per-user capacities; what it vouches for is its largest count.
        options = replace(options, capacity=manifest["max_contribution"])
    return options


def _check(name: str, description: str, passed: bool) -> dict[str, Any]:
    return {
        "name": name,
        "description": description,
        "expectation": None,
        "passed": passed,
        "violations": None,
    }
