"""Airflow and the dataset store `owner_pattern`, so there it must hold nobody's address."""

import pytest

from contribution_bounding import BoundingError, bound
from contribution_bounding.cli import main
from contribution_bounding.compat import DAG
from contribution_bounding.settings import setting
from tests.operators.test_arguments import WAYS
from tests.pipeline.test_requests import command
from tests.support.helpers import MARKER, kept_ids, manifests, table, write
from tests.support.pipeline import Attempt

WITH_ADDRESS = [
    r"ana@x\.org|\w+@y\.org",
    r"(?:bo\.li@x\.org)",
    r"(?i)^bo.li\@x.org$",
    r"\b(ana|bo)@(x|y)\.org\b",
    r"(?P<who>\w+\d|ana)@x\.org",
    r"[Aa]na[.]roy[@]x[.]org",
    r"\w+\s<\Qana@x.org\E>",
    r"[ ,;]ana(\+\w+)?\x40x\.org",
    r".*zoë_@x\.org",
    r"{{ params.pattern }}|ana@x\.org",
    r"ana@x\.org)|(",
]
WITHOUT_ADDRESS = [
    r"\w+@example\.org",
    r"[a-z]+_staff@x\.org",
    r"[\w.]+@[\w.]+",
    r"[^@\s]+@x\.org|\pL{2,8}@y\.org|\p{Greek}@z\.org",
    r"[[:alpha:]]+@x\.org",
    r"user\d+@x\.org|u.+@y\.org",
    r"\w+(\.staff|\.ext)?@x\.org",
    r"\w+(_a@x|_b@y)\.org",
    r"<@U\d+>",
    r"{{ params.prefix }}staff@x\.org",
]
PATTERN = rf"\w+@x\.org|{MARKER.replace('@', '[@]')}"
RECORDS = table(["ana@x.org", "bo@x.org"])


@pytest.mark.parametrize("way", WAYS)
def test_an_address_is_refused_while_the_dag_is_parsed(way):
    for pattern in WITH_ADDRESS:
        with DAG("parsed", schedule=None), pytest.raises(BoundingError, match="aliases, missing_values or") as raised:
            WAYS[way](capacity=1, owner_pattern=pattern)
        assert "org" not in str(raised.value)


@pytest.mark.parametrize("pattern", WITHOUT_ADDRESS)
def test_the_form_of_an_address_passes(pattern):
    with DAG("parsed", schedule=None):
        assert WAYS["operator"](capacity=1, owner_pattern=pattern).owner_pattern == pattern


def test_an_address_is_refused_in_default_args_and_in_the_setting(monkeypatch):
    with DAG("parsed", schedule=None, default_args={"owner_pattern": PATTERN}):
        for way in ("operator", "group"):
            with pytest.raises(BoundingError, match="holds a mail address"):
                WAYS[way](capacity=1)
    monkeypatch.setenv("BOUNDING_OWNER_PATTERN", PATTERN)
    with pytest.raises(BoundingError, match="holds a mail address"):
        setting("OWNER_PATTERN")


def test_the_function_and_the_command_take_it_and_the_page_hides_it(tmp_path):
    assert kept_ids(bound(RECORDS, 1, owner_pattern=PATTERN)) == [0, 1]
    source, page = write(tmp_path / "in.parquet", RECORDS), tmp_path / "page.html"
    flags = [f"--output={tmp_path}/out.parquet", f"--report={page}", f"--owner-pattern={PATTERN}"]
    assert main(["bound", str(source), "--capacity=1", *flags]) == 0
    assert "not shown" in page.read_text()
    assert "marker-4711" not in page.read_text()


def test_a_dataset_that_has_stored_one_still_takes_requests(tmp_path):
    Attempt(tmp_path, RECORDS, capacity=1, owner_pattern=PATTERN).complete()
    command("lookup", tmp_path / "dataset", users=["ana@x.org"])
    command("withdraw", tmp_path / "dataset", users=["ana@x.org"])
    assert [manifest["records"] for manifest in manifests(tmp_path / "dataset")] == [2, 1]
