"""Recount a file, or verify a published version against its manifest. Nothing is written."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from contribution_bounding.checks.recount import recount
from contribution_bounding.core.access import read_true_max_contributions
from contribution_bounding.core.coverage import INCOMPLETE_OWNERS, versions_with_incomplete_owners
from contribution_bounding.core.dataset import DOCUMENT_NAME, Dataset, latest
from contribution_bounding.core.documents import Check, Manifest
from contribution_bounding.core.errors import AlteredError
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import NAMES_BESIDE_ORDER, Options, RecordedOptions
from contribution_bounding.ownership.opening import Inputs, load_id_tables
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.old_formats import has_older_keys, keeps_owner_cells
from contribution_bounding.publishing.state import load_late_owners
from contribution_bounding.publishing.stored_options import options_of_version
from contribution_bounding.publishing.versions import describe_version, open_version
from contribution_bounding.results.steps import Figures, Published


@dataclass(frozen=True)
class VerifyRequest:
    """What the command `check` was given."""

    place: Location
    given: Mapping[str, object]  # options as they were typed, which override a manifest's
    ownership: Location | None = None
    capacities: Location | None = None
    version: int | None = None


@dataclass(frozen=True)
class Verified:
    """What the command `check` has found."""

    checks: tuple[Check, ...]
    figures: Figures | None  # None where the files were altered
    options: RecordedOptions
    version: Published | None = None
    warnings: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether every check has passed."""
        return all(check.passed for check in self.checks)


def verify(request: VerifyRequest) -> Verified:
    """Verify the version that the path names, or recount it as a plain file."""
    if found := _find_version(request.place, request.version):
        return _verify_version(request, *found)
    if request.version is not None:
        raise BoundingError(f"{request.place} is not a published dataset, so it has no versions.")
    options = load_id_tables(Options.parse(**request.given))
    figures, checks = _recount_and_judge(
        Inputs.open(request.place, request.ownership, request.capacities, options), options, None
    )
    return Verified(tuple(checks), figures, options.record(only=NAMES_BESIDE_ORDER))


def _recount_and_judge(
    inputs: Inputs, options: Options, history: AppendHistory | None, version: int | None = None
) -> tuple[Figures, list[Check]]:
    counts = recount(inputs, options, None, history, published_as=version)
    from contribution_bounding.checks.suite import judge  # takes seconds to import, so bad input is refused first

    return counts.figures, judge(*counts.frames(), counts.figures, options.on_suspect_ids, {})


def _find_version(place: Location, number: int | None) -> tuple[Dataset, Manifest] | None:
    """Return the version that a dataset, a version's folder or a manifest means, or None for any other path."""
    is_inner = place.parent.name in ("versions", "manifests") and (place.parent.parent / "manifests").exists()
    dataset = Dataset(place.parent.parent if is_inner else place)
    if not is_inner and not (place / "manifests").children():
        return None
    manifests = dataset.read_all(Manifest)  # one that is gone fails a check later
    if is_inner and DOCUMENT_NAME.fullmatch(place.name):
        manifests = [item for item in manifests if item.version == int(place.name[:8])]
    elif is_inner:
        manifests = [item for item in manifests if item.path == f"versions/{place.name}"]
    manifest = latest([item for item in manifests if number in (None, item.version)])
    if manifest is None:
        raise BoundingError(f"{place} has no such committed version. `versions` lists those that exist.")
    return dataset, manifest


def _verify_version(request: VerifyRequest, dataset: Dataset, manifest: Manifest) -> Verified:
    options, version = _options(request, dataset, manifest), describe_version(dataset, manifest)
    if manifest.link_table and manifest.mode == "replace" and request.ownership is None:
        raise BoundingError("This version's owners came from a link table. Give it with --ownership.")
    try:
        records = open_version(dataset, manifest)
        listed = {entry.path.rpartition("/")[2] for entry in manifest.files}
        if {file.name for file in (dataset.root / manifest.path).children() if file.name[0] not in "._"} - listed:
            raise AlteredError(f"{dataset.root / manifest.path} holds a file that its manifest does not list.")
        history = None
        if manifest.mode == "append":
            manifests = dataset.manifests()
            known_then = load_late_owners(dataset, dataset.log_entries(manifests)[: manifest.opt_outs_read])
            history = AppendHistory.of(dataset, manifests[: manifest.version], known_then)
        figures, checks = _recount_and_judge(
            Inputs.open(records, request.ownership, request.capacities, options), options, history, manifest.version
        )
    except AlteredError as error:
        altered = Check(name="files_intact", description=f"The files are as published. {error}", passed=False)
        return Verified((altered,), None, manifest.options, version)

    intact = Check(name="files_intact", description="The files are as published", passed=True)
    is_exact = figures.max_contribution == manifest.max_contribution
    # Older rules took some ids for users that are none, such as \N, and the busiest user may have been one of those.
    is_on_the_safe_side = has_older_keys(manifest) and figures.max_contribution < manifest.max_contribution
    agrees = Check(
        name="manifest_agrees",
        description="The manifest's record count and largest contribution are right",
        passed=figures.records == manifest.records and (is_exact or is_on_the_safe_side),
    )
    if (true_b := read_true_max_contributions(dataset)[manifest.version]) > manifest.max_contribution:
        description = f"The manifest's largest contribution still holds. Later aliases or owners raise it to {true_b:,}"
        checks.append(Check(name="b_still_holds", description=description, passed=False))
    warnings = _warn_of_incomplete_owners(dataset, manifest, records.schema.names)
    return Verified((intact, agrees, *checks), figures, manifest.options, version, warnings)


def _warn_of_incomplete_owners(dataset: Dataset, manifest: Manifest, columns: Sequence[str]) -> tuple[str, ...]:
    """Warn unless the recount, which reads the stored records by today's rules, has seen all their owners."""
    manifests = dataset.read_all(Manifest)
    is_incomplete = manifest.version in versions_with_incomplete_owners(manifests, dataset.log_entries(manifests))
    is_unseen = is_incomplete and not keeps_owner_cells(manifest, columns)
    return (f"Owners may be incomplete. {INCOMPLETE_OWNERS}",) if is_unseen else ()


def _options(request: VerifyRequest, dataset: Dataset, manifest: Manifest) -> Options:
    options = load_id_tables(options_of_version(dataset, manifest, **request.given))
    if manifest.records_missing_owner and manifest.options.get("missing_values_sha256") and not options.missing_values:
        raise BoundingError("This version keeps records with placeholder owners. List those with --missing-value.")
    if manifest.capacities_sha256 and request.capacities is None and "capacity" not in request.given:
        # A manifest holds only the digest of per-user capacities; what it vouches for is its largest count.
        options = replace(options, capacity=manifest.max_contribution)
    return options
