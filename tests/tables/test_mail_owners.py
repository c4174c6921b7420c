"""Whom a message belongs to, and that no body has a say in that."""

import random
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from contribution_bounding import bound
from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.options.times import Window
from contribution_bounding.pipeline.extract import ExtractRequest, extract
from tests.ownership.test_owners import owners_of
from tests.pipeline.test_requests import command
from tests.support.helpers import kept_ids
from tests.support.pipeline import LOCAL, Attempt, on_day
from tests.tables.test_mail import ANA, BO, CY, SEPARATOR, raw, write_files, write_mbox

LIST = "bees@lists.x.org"
VIA = f"\"'Ana Roy' via bees\" <{LIST}>"


@pytest.mark.parametrize(
    ("sender", "headers", "owners"),
    [
        (ANA, [f"Resent-From: {BO}", f"Resent-Bcc: {CY}"], {ANA, BO, CY}),
        (
            ANA,
            [f"Delivered-To: mailing list {LIST}", "Delivered-To: bo", f"X-Original-To: {CY}"],
            {ANA, LIST, "bo", CY},
        ),
        (ANA, [f"X-Any-Server-Rcpt: <{BO}>", f"Received: by a.x.org\n for <{CY}>; Mon, 2 Mar 2026"], {ANA, BO, CY}),
        (ANA, [f"X-libpst-forensic-bcc: '{BO}'", "To: undisclosed-recipients:;"], {ANA, BO}),
        (ANA, ["In-Reply-To: <1@x.org>", "Return-Path: <b-7@x.org>", "Errors-To: b@x.org", "X-To: Bo/HOU@ECT"], {ANA}),
        ("Ana <ana@x.org.INVALID>", ["To: bo@x.invalid"], {ANA, "bo@x.invalid"}),
        (VIA, [f"X-Original-From: Ana <{ANA}>"], {LIST, ANA}),
        (VIA, [f"Reply-To: {ANA}"], {LIST, ANA}),
        ('"Ana Roy" <desk@x.org>', [f"Reply-To: Ana Roy <{ANA}>, Bo Li <{BO}>"], {"desk@x.org", ANA}),
        (f"Ana <{ANA}>", ["Reply-To: " + "(" * 2000], {ANA}),
        (ANA, [f"X-MS-Exchange-ForwardingLoop: {BO};1c2d-77"], {ANA, BO}),
        (VIA, [f"Reply-To: {LIST}", f"Cc: Ana Roy <{ANA}>"], {LIST, ANA}),
        (f"Bees <{LIST}>", ["List-Id: <bees.x.org>", f"Reply-To: {ANA}"], {LIST, ANA}),
        (VIA, [f"Reply-To: {LIST}"], None),
        (VIA, ["Reply-To: wasps@lists.x.org", f"Cc: Diana Ana Royce <{BO}>"], None),
        (f"ana--- via bees <{LIST}>", [f"Cc: {ANA}"], {LIST, ANA}),
        (f'"Ana Roy (via bees Mailing List)" <{LIST}>', [], None),
        (f"Ana Roy <{LIST}>", [f"List-Post: <mailto:{LIST}>"], None),
        (f"Ana Roy <{ANA}>", [f"List-Post: <mailto:{LIST}>"], {ANA}),
        ("bees at lists.x.org (Ana Roy via bees)", [], None),
        ('"Ana Roy" <MAILER-DAEMON>', [f"To: {BO}"], None),
        (ANA, ["X-libpst-forensic-bcc: Bo Li"], None),
    ],
)
def test_the_owners_of_a_message(tmp_path, sender, headers, owners):
    file = write_mbox(tmp_path / "a.mbox", raw(1, *headers, sender=sender))
    assert bound(file, 1).summary["records_missing_owner"] == (owners is None)
    assert owners is None or owners_of(file) == [owners]


def test_an_alias_meets_an_exchange_address_as_the_header_spells_it(tmp_path):
    entry = "/O=X/OU=EXCHANGE ADMINISTRATIVE GROUP (FYDIBOHF23SPDLT)/CN=RECIPIENTS/CN=BO"
    file = write_mbox(tmp_path / "a.mbox", raw(1, sender=f"Bo <{entry}>"), raw(2))
    assert kept_ids(bound(file, 9, aliases={entry: BO}, capacities={BO: 0})) == ["m2@x"]


def test_the_search_sees_the_headers_of_all_copies_but_no_contents(tmp_path):
    unread = raw(1), raw(1, f"Return-Path: <{BO}>"), raw(2, f"Subject: {CY}", "Received: from [10.1.2.3]", body=CY)
    source = write_mbox(tmp_path / "a.mbox", *unread)
    assert Attempt(
        tmp_path, source, capacity=9, capacities={BO: 0}, root=locate(tmp_path / "other")
    ).bound().check().failed == {"no_opted_out_address"}
    attempt = Attempt(tmp_path, source, capacity=9, capacities={CY: 0})
    assert attempt.complete()["records"] == 2
    assert "10.1.2.3" not in str(pq.read_table(attempt.bounded_path).to_pylist())
    assert command("withdraw", tmp_path / "dataset", users=[BO])["records_withdrawn"] == 1


PASTED = SEPARATOR.decode() + raw(9, sender=CY).decode()
LINES = ["\n", "words\n", "From 9:00 to 12:00\n", "Agenda: none\n", "From here on\n", " folded\n"]
LINES += [f"From {'1a' * 20} Mon Sep 17 00:00:00 2001\nFrom: {CY}\n"]


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), has_lengths=st.booleans())
def test_a_body_never_makes_ends_or_changes_a_record(tmp_path_factory, seed, has_lengths):
    chance = random.Random(seed)
    lines = [*LINES, PASTED] if has_lengths else LINES
    bodies = ["".join(chance.choices(lines, k=8)) + "end\n" for _ in range(4)]
    lengths = [[f"Content-Length: {len(body)}"] * has_lengths for body in bodies]
    messages = [raw(n, *lengths[n], body=body) for n, body in enumerate(bodies)]
    records = bound(write_mbox(tmp_path_factory.mktemp("mail") / "a.mbox", *messages), 9).records
    assert records["text"].to_pylist() == bodies
    assert records["owners"].to_pylist() == [[ANA]] * 4


def test_a_length_that_is_out_of_date_swallows_no_message(tmp_path):
    file = write_mbox(tmp_path / "a.mbox", raw(1, "Content-Length: 30"), raw(2, "Content-Length: 999"), raw(3))
    assert bound(file, 9).records["text"].to_pylist() == ["Hello\n"] * 3


@pytest.mark.parametrize("name", ["a.eml", "cur/1700000000.1.host"])
def test_a_file_of_one_message_gives_one_record(tmp_path, caplog, name):
    write_files(tmp_path, {name: SEPARATOR + raw(1, body=f"See:\n\n{PASTED}mine\n"), "z.eml": raw(9, sender=CY)})
    assert bound(tmp_path, 9).records["text"].to_pylist() == ["See:\n", "Hello\n"]
    assert "a file of one message seems to hold more" in caplog.text


def test_an_mbox_that_may_hold_a_pasted_message_is_said_to(tmp_path, caplog):
    bound(write_mbox(tmp_path / "clean.mbox", raw(1), raw(1), raw(2, body=">From here\n")), 9)
    assert "in doubt" not in caplog.text
    bound(write_mbox(tmp_path / "a.mbox", raw(1, body=f"See:\n\n{PASTED}mine\n"), raw(9, sender=CY)), 9)
    assert "in doubt: 1. The first is the mail file, message 3: an earlier message" in caplog.text


@pytest.mark.parametrize(
    "first",
    [
        raw(1, body=f"See:\n{PASTED}"),
        raw(1, f"Content-Length: {len(PASTED) - 5}", body=f"\n{PASTED}mine\n"),
        raw(1, f"Content-Length: {len(PASTED)}", body=PASTED),
        raw(1, "Content-Length: 1", body=f"\n\n{LINES[-1]}"),
    ],
)
def test_a_separator_that_is_unusual_or_passed_over_is_a_doubt(tmp_path, caplog, first):
    bound(write_mbox(tmp_path / "a.mbox", first, raw(2)), 9)
    assert "in doubt: 1. The first is the mail file, message 1: a line that starts with 'From '" in caplog.text


def test_a_line_that_thunderbird_leaves_below_the_separator_is_no_header(tmp_path):
    assert kept_ids(bound(write_mbox(tmp_path / "a.mbox", b">From - Mon Mar 04 2024\n" + raw(1)), 1)) == ["m1@x"]


def test_a_message_without_a_date_stops_no_window(tmp_path, caplog):
    files = {"1.eml": raw(1, "Date: Thu, 1 Jan 2026 10:00:00 +0000"), "2.eml": raw(2), "3.eml": b"no headers"}
    source, target = locate(write_files(tmp_path / "mail", files)), locate(tmp_path / "extract.parquet")
    extract(ExtractRequest(source, target, Options.parse(capacity=1), Window(on_day(0), on_day(1)), "date"), LOCAL)
    assert pq.read_table(Path(target.path))["record_id"].to_pylist() == ["m1@x"]
    assert "Broken messages, which count as having a missing owner: 2." in caplog.text


def test_a_message_without_an_id_keeps_the_id_that_released_versions_gave_it(tmp_path):
    file = write_mbox(tmp_path / "a.mbox", *[f"From: {ANA}\nTo: undisclosed-recipients:;\n\n".encode()] * 2)
    assert kept_ids(bound(file, 9, on_missing_owner="keep")) == [
        f"no-message-id-b824ee968df018049137cb92f7f7452d-{n}" for n in (1, 2)
    ]
