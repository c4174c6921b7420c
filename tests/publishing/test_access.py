"""Which versions are closed, against the plain rule that holds every entry beside every version."""

from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from contribution_bounding.core.access import closed_versions, true_max_contributions, versions_with_void_lifts


@st.composite
def histories(draw):
    """Any entry may have missed any versions, and any version any entries."""
    versions, entries = draw(st.integers(1, 7)), draw(st.integers(0, 7))
    manifests = [
        SimpleNamespace(
            version=version,
            opt_outs_read=draw(st.integers(0, entries)),
            opt_outs_lifted=draw(st.integers(0, 1)),
            withdrawn_since_version=draw(st.sampled_from([None] * 6 + list(range(1, version)))),
            max_contribution=2,
            records=5,
            records_gaining_owners=0,
            recounts=(),
        )
        for version in range(1, versions + 1)
    ]
    log = [
        SimpleNamespace(
            number=number,
            by=draw(st.sampled_from(["run", "withdraw", "readmit"])),
            versions_seen=(seen := draw(st.integers(0, versions))),
            versions_holding=[version for version in draw(st.sets(st.integers(1, 7), max_size=1)) if version <= seen],
            users=draw(st.booleans()),
            records=(),
            aliases=(),
            limits=draw(st.booleans()),
            most_gained=draw(st.sampled_from([0, 0, 0, 1])),
            ids_merged=draw(st.sampled_from([1, 1, 1, 2, 3])),
            recounts=(),
            replaces_recounts=False,
        )
        for number in range(1, entries + 1)
    ]
    return manifests, log


def raced(entry, manifest):
    return manifest.version > entry.versions_seen and manifest.opt_outs_read < entry.number


def plain_reason(manifest, manifests, log):
    racing = [entry for entry in log if raced(entry, manifest)]
    for later in reversed(manifests):
        if manifest.version in range(later.withdrawn_since_version or later.version, later.version):
            return f"withdrawn in version {later.version}"
    is_listed = any(manifest.version in entry.versions_holding for entry in log)
    if is_listed or any(entry.users and entry.by != "readmit" for entry in racing):
        return "An opt-out"
    if any(entry.ids_merged > 1 or entry.most_gained for entry in racing):
        return "raise its b"
    for entry in racing:
        if entry.limits or (
            entry.by == "run" and any(item.opt_outs_lifted for item in manifests if raced(entry, item))
        ):
            return "The rules changed"
    return None


@given(histories())
def test_the_quick_rule_is_the_plain_one(history):
    manifests, log = history
    closed, true_b = closed_versions(*history), true_max_contributions(*history)
    for manifest in manifests:
        reason, racing = plain_reason(manifest, *history), [entry for entry in log if raced(entry, manifest)]
        assert reason in closed[manifest.version] if reason else manifest.version not in closed
        assert closed_versions(*history, since=manifest.version).get(manifest.version) == closed.get(manifest.version)
        most = max((2 * entry.ids_merged + entry.most_gained for entry in racing), default=2)
        assert true_b[manifest.version] == min(5, most)
        assert (manifest.version in versions_with_void_lifts(*history)) == any(entry.by == "run" for entry in racing)
