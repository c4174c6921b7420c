"""Mail as programs store it. The standard library writes the mailboxes wherever it can."""

import base64
import gzip
import mailbox
import random
import re
from datetime import UTC, datetime
from email.headerregistry import Address, Group
from email.message import EmailMessage
from email.parser import BytesParser

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from contribution_bounding import bound
from contribution_bounding.core.errors import describe_safely
from contribution_bounding.core.storage import Location
from contribution_bounding.tables.formats.mail import copies, mailboxes, mbox
from contribution_bounding.tables.formats.mail.addresses import HIDDEN, read_addresses
from contribution_bounding.tables.formats.mail.message import parse_headers
from tests.ownership.test_owners import owners_of, refusal
from tests.support.helpers import MARKER, kept_ids, read_version
from tests.support.pipeline import Attempt

ANA, BO, CY = "ana@x.org", "bo@x.org", "cy@x.org"
NAMES = ["", "Ana Roy", "Li, Bo", "Zo\u00eb O'Neil", '"The" Boss; (sales)', "\u674e\u660e, " * 12, "a <b>: c\\"]
TEXTS = ["Hello\n", "From here on\nNote: more\n\nFrom me\n", "Gr\u00fc\u00dfe " * 40 + "\n", "To: not@owner.org\n"]
SEPARATOR = b"From MAILER-DAEMON Mon Mar  2 09:01:00 2026\n"


def raw(number, *headers, body="Hello\n", sender=ANA):
    text = "".join(f"{line}\n" for line in (f"Message-ID: <m{number}@x>", f"From: {sender}", *headers)) + f"\n{body}"
    return text.encode(errors="surrogateescape")


def write_mbox(path, *messages):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(SEPARATOR + message + b"\n" for message in messages))
    return path


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def invent(chance, number):
    message, owners = EmailMessage(), set()
    message["Message-ID"], message["Subject"] = f"<{number}@x>", chance.choice(NAMES[1:]).strip()
    for header in ["From", *chance.sample(["Sender", "To", "Cc", "Bcc"], 2)]:
        count = chance.randint(1, 6) if header in ("To", "Cc", "Bcc") else 1
        people = [Address(chance.choice(NAMES), f"o'user.{chance.randrange(30)}", "x.org") for _ in range(count)]
        message[header] = Group("The team", people) if count > 4 else people
        owners |= {person.addr_spec for person in people}
    message.set_content(text := chance.choice(TEXTS), cte=chance.choice(["base64", "quoted-printable", "8bit"]))
    if chance.random() < 0.3:
        message.add_alternative("<p>other</p>", subtype="html")
    if chance.random() < 0.3:
        message.add_attachment("attached", filename="a.txt")
    return message, (owners, str(message["Subject"]), text)


def store_in(kind, path, messages):
    box = kind(path)
    for message in messages:
        box.add(message)
    box.close()
    return path


def store_as_files(path, messages, suffix=".eml", newline=b"\r\n"):
    return write_files(path, {f"{n}{suffix}": m.as_bytes().replace(b"\n", newline) for n, m in enumerate(messages)})


def store_packed(path, messages):
    path.write_bytes(gzip.compress(store_in(mailbox.mbox, path, messages).read_bytes()))
    return path


STORES = {
    "mbox": lambda path, messages: store_in(mailbox.mbox, path, messages),
    "Maildir": lambda path, messages: store_in(mailbox.Maildir, path, messages),
    "MH": lambda path, messages: store_in(mailbox.MH, path, messages),
    "packed": store_packed,
    "eml": store_as_files,
    "bare": lambda path, messages: store_as_files(path, messages, ".", b"\n"),
}


@pytest.mark.parametrize("store", STORES)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_owners_and_texts_come_back_as_they_were_written(tmp_path_factory, store, seed):
    chance = random.Random(seed)
    messages, expected = zip(*(invent(chance, number) for number in range(8)), strict=True)
    source = STORES[store](tmp_path_factory.mktemp("mail") / "inbox", messages)
    rows = sorted(bound(source, 99).records.to_pylist(), key=lambda row: row["record_id"])
    assert [row["record_id"] for row in rows] == [f"{number}@x" for number in range(8)]
    assert [(set(row["owners"]), row["subject"], row["text"]) for row in rows] == list(expected)


@pytest.mark.parametrize("block", [1100, 1101, 1237])
def test_an_mbox_is_split_alike_wherever_a_block_ends(tmp_path, monkeypatch, block):
    monkeypatch.setattr(mailboxes, "HEAD_BYTES", block)
    monkeypatch.setattr(mbox, "BLOCK_BYTES", block)
    monkeypatch.setattr(mbox, "LOOK_AHEAD", 200)
    texts = ["x" * (37 * number) + "\n\nFrom our call on Mon Jan 8 10:00, unescaped\n" for number in range(90)]
    file = write_mbox(tmp_path / "a.mbox", *(raw(number, body=text) for number, text in enumerate(texts)))
    assert bound(file, 99).records["text"].to_pylist() == texts


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        (f"Ana <{ANA}>; {BO};", [ANA, BO]),
        (f"{ANA} {BO},,{CY},", [ANA, BO, CY]),
        (f"Roy, Ana <{ANA}>, van der Li, Bo <{BO}>", [ANA, BO]),
        (f'"Ana <{ANA}>, Bo <{BO}>', [ANA, BO]),
        (f"Ana <{ANA}, Bo <{BO}>", [ANA, BO]),
        (f"Ana (sales, <{ANA}>, {BO}", [None, ANA, BO]),
        (f"\"'{ANA}' via List\" <{BO}>", [ANA, BO]),
        (f"{ANA} (for {BO})", [ANA, BO]),
        (f"team: {ANA}, {BO};, others: {CY};", [ANA, BO, CY]),
        (f"=?utf-8?q?Roy,_Ana?= <{ANA}>", [ANA]),
        (f"=?utf-8?b?{base64.b64encode(f'Ana <{ANA}>, {BO}'.encode()).decode()}?=", [ANA, BO]),
        (f"<mailto:{ANA}>, SMTP:{BO}, <@relay.org:{CY}>", [ANA, BO, CY]),
        ('"ana"@x.org, < bo @ x.org >, cy(him)@x.org', [ANA, BO, CY]),
        ("ana at x.org (Ana Roy)", [ANA]),
        ("Ana </O=ORG/CN=ANA>", ["/O=ORG/CN=ANA"]),
        (f"Cy Wu, Bo Li <{BO}>", [None, BO]),
        (f"root, Bo <{BO}>, Cy <>", [None, BO, None]),
        (f"{ANA}/{BO}\uff0c{CY}", [ANA, BO, CY]),
        (f"{ANA} bo at x.org", [ANA, BO]),
        (f"{ANA}{BO}", ["ana@x.orgbo", None]),
        ("di@\u0921\u093e\u091f\u093e.in", ["di@\u0921\u093e\u091f\u093e.in"]),
        ("A <ana . roy @ x. org>", ["ana.roy@x.org"]),
        ("ana. roy@x.org", ["roy@x.org", "ana.roy@x.org"]),
        (f"Di Roy, Bo <{BO}>", [None, BO]),
        (f"=?utf-8?q?_?=, Bo <{BO}>", [None, BO]),
        ("undisclosed-recipients:;", [HIDDEN]),
        ("", []),
    ],
)
def test_an_address_header(header, expected):
    assert read_addresses(header) == expected


@given(
    st.lists(
        st.sampled_from([b"To:", b"A-b: c", b" ", b"\t", b"\n", b"\n", b"\r\n", b"\r", b"\xe9", b"From ", b":"]),
        max_size=12,
    )
)
def test_headers_are_what_the_standard_library_makes_of_them(pieces):
    head = b"Cc:" + b"".join(pieces) + b"\n\n"
    expected, (fields, has_stray_line) = BytesParser().parsebytes(head, headersonly=True), parse_headers(head)
    values = {name: [] for name in map(str.lower, expected)}
    for name, value in expected.raw_items():
        values[name.lower()].append(re.sub(r"\r?\n", "", value).replace("\udce9", "\u00e9").strip())
    assert fields == values
    assert has_stray_line == bool(expected.defects or expected.get_payload())


def test_repeated_and_folded_headers_all_count_and_the_user_can_choose(tmp_path):
    file = write_mbox(tmp_path / "a.mbox", raw(1, f"To: Bo\n <{BO}>", f"TO: {CY}", "Reply-To: di@x.org"))
    assert owners_of(file) == [{ANA, BO, CY}]
    assert owners_of(file, owner_columns=["From", "Reply-To", "Bcc"]) == [{ANA, "di@x.org"}]
    assert "has no column 'Form'" in refusal(file, owner_columns=["Form", "To"])


def test_copies_are_one_record_with_the_owners_of_all(tmp_path):
    received, sent = raw(1, "To: undisclosed-recipients:;"), raw(1, "To: undisclosed-recipients:;", f"Bcc: {BO}")
    folder = write_files(tmp_path, {"cur/1.host:2,S": received, "dovecot-uidlist": b"3 V1", "tmp/2.host": raw(2)})
    assert bound(folder, 1).summary["records_missing_owner"] == 1
    write_files(folder, {".Sent/cur/3.host:2,S": sent, "_sent_mail/1.": raw(1, f"Cc: {CY}"), ".git/HEAD": b"x"})
    assert [set(owners) for owners in bound(folder, 1).records["owners"].to_pylist()] == [{ANA, BO, CY}]
    assert kept_ids(bound(folder, 1, capacities={BO: 0})) == []


def test_a_message_that_is_marked_as_deleted_is_no_record(tmp_path):
    write_mbox(tmp_path / "Notice", raw(1, "X-Mozilla-Status: 0009"), raw(2, "X-Status: D"), raw(3, "X-Status: A"))
    write_files(tmp_path, {"Notice.msf": b"// index", "Trash": b"", "box/cur/4:2,ST": raw(4), "box/cur/5:2,S": raw(5)})
    write_files(tmp_path, {"box/cur/6:2,ST.gz": gzip.compress(raw(6)), ".snapshot/daily/1.eml": raw(7)})
    write_files(tmp_path, {"8.eml": raw(8, "X-Mozilla-Status2: 00200000")})
    assert kept_ids(bound(tmp_path, 9)) == ["m3@x", "m5@x"]


@pytest.mark.parametrize(
    ("broken", "cause"),
    [
        (f"From: {MARKER}\n\nHello\n".encode(), "it has no Message-ID"),
        (raw(2, "Subject: two", "lines", f"To: {MARKER}"), "a line among its headers is no header"),
        (f"Message-ID: <2>\nTo: {MARKER}\n\n".encode(), "it names no sender"),
        (f"just {MARKER}\n".encode(), "it has no headers"),
    ],
)
def test_a_broken_message_is_counted_or_refused_with_its_place(tmp_path, caplog, broken, cause):
    file = write_mbox(tmp_path / "a.mbox", raw(1), broken, raw(3))
    result = bound(file, 9)
    assert kept_ids(result) == ["m1@x", "m3@x"]
    assert result.summary["records_missing_owner"] == 1
    assert f"the mail file, message 2: {cause}" in caplog.text
    assert "marker" not in caplog.text
    assert f"the mail file, message 2: {cause}" in refusal(file, on_missing_owner="error")
    assert len(bound(file, 9, on_missing_owner="keep").records) == 3


NAMED_PART = 'Content-Type: text/plain; name="pay.txt"\n\nattached\n'
NESTED = "".join(f'--{n}\nContent-Type: multipart/mixed; boundary="{n + 1}"\n\n' for n in range(1500))


@pytest.mark.parametrize(
    ("header", "body", "text"),
    [
        ("Content-Type: text/plain; charset=iso-8859-1", "\udc93caf\udce9\udc94\n", "\u201ccaf\u00e9\u201d\n"),
        ("Content-Type: text/plain; charset=nonsense", "caf\u00e9\n", "caf\u00e9\n"),
        ("Content-Type: text/html", "<style>p{}</style><p>a &amp;\n b</p>c<br>d", "a & b\nc\nd"),
        ("Content-Transfer-Encoding: base64", "SGVsbG8\n", "Hello"),
        ("Content-Type: application/pdf", "x\n", None),
        ("Content-Type: multipart/mixed", "no boundary\n", None),
        ('Content-Type: multipart/mixed; boundary="0"', NESTED + "line\n" * 90_000, None),
        ('Content-Type: text/plain; a="' + ";" * 100_000, "quick\n", "quick\n"),
        ("Content-Type: text/plain; charset=hex", "caf\u00e9\n", "caf\u00e9\n"),
        ("Content-Transfer-Encoding: Quoted-Printable ", "caf=C3=A9\n", "caf\u00e9\n"),
        ("Content-Type: text/enriched", "<color><param>red</param>a</color> b", "a b"),
        ('Content-Type: multipart/mixed; boundary="<b>"', "--<b>\n\nown\n--<b>\n" + NAMED_PART + "--<b>--\n", "own"),
        ("Content-Type: multipart/mixed; boundary=b", f"--b\n\ncaf\u00e9\n--b\n{NAMED_PART * 9999}", "caf\u00e9"),
    ],
    ids=range(13),
)
def test_no_body_makes_a_message_broken(tmp_path, header, body, text):
    (file := tmp_path / "a.eml").write_bytes(raw(1, header, body=body))
    assert bound(file, 1, on_missing_owner="error").records["text"].to_pylist() == [text]


@pytest.mark.parametrize(
    ("label", "codec", "text"),
    [
        ("ISO-8859-8-I", "iso8859-8", "\u05e9\u05dc\u05d5\u05dd"),
        ("windows-874", "cp874", "\u0e44\u0e17\u0e22"),
        ("CP-850", "cp850", "K\u00f6ln"),
        ("Windows-31J", "cp932", "\u2460\u9ad9"),
        ("x-sjis", "cp932", "\u2460\u9ad9"),
        ("ks_c_5601-1987", "cp949", "\ub620"),
        ("gb2312", "gbk", "\u9555"),
        ("x-mac-roman", "mac-roman", "K\u00f6ln"),
        ("us-ascii", "cp1252", "K\u00f6ln"),
    ],
)
def test_a_character_set_is_known_by_its_usual_labels(tmp_path, label, codec, text):
    encoded = base64.b64encode(text.encode(codec)).decode()
    headers = f"Subject: =?{label}?B?{encoded}?=", f"Content-Type: text/plain; charset={label}"
    (file := tmp_path / "a.eml").write_bytes(raw(1, *headers, "Content-Transfer-Encoding: base64", body=encoded))
    assert bound(file, 1).records.select(["subject", "text"]).to_pylist() == [{"subject": text, "text": text}]


def test_helper_processes_read_what_one_process_reads_and_only_kept_bodies_are_decoded(tmp_path, monkeypatch):
    messages = [raw(n % 30, f"Cc: u{n}@x.org", sender=f"s{n % 30 % 7}@x.org", body=f"{n}\n") for n in range(45)]
    file, decoded, read_text = write_mbox(tmp_path / "a.mbox", *messages), [], copies.DECODERS["text"]
    monkeypatch.setitem(copies.DECODERS, "text", lambda body: decoded.append(body) or read_text(body))
    alone = bound(file, 2).records
    assert len(decoded) == len(alone) == 14
    monkeypatch.setattr(copies, "CHUNK_MESSAGES", 4)
    monkeypatch.setenv("BOUNDING_THREADS", "2")
    monkeypatch.syspath_prepend(write_files(tmp_path / "site", {"sitecustomize.py": b"print('Tracing', flush=True)"}))
    assert bound(file, 2).records.to_pylist() == alone.to_pylist()
    assert len(decoded) == 14


def test_the_date_is_its_own_or_else_that_of_its_delivery(tmp_path):
    own, received = "Date: Mon, 2 Mar 2026 10:00:00 +0200", "Received: by x; Mon, 2 Mar 2026 11:00:00 +0000"
    file = write_mbox(tmp_path / "a.mbox", raw(1, own, received), raw(2, "Date: soon", received), raw(3))
    expected = [datetime(2026, 3, 2, *time, tzinfo=UTC) for time in ((8, 0), (11, 0), (9, 1))]
    assert bound(file, 9).records["date"].to_pylist() == expected


def test_what_is_no_mailbox_or_is_too_large_is_refused(tmp_path, monkeypatch):
    assert "is no mbox" in refusal(write_files(tmp_path, {"a.mbox": raw(1)}))
    (old_mac := tmp_path / "d.mbox").write_bytes((SEPARATOR + raw(1)).replace(b"\n", b"\r"))
    assert "a carriage return alone" in refusal(old_mac)
    monkeypatch.setattr(mbox, "MAX_MESSAGE_BYTES", 1000)
    assert "message 2: a message is longer" in refusal(write_mbox(tmp_path / "c", raw(1), raw(2, body="x" * 1000)))


def test_a_report_whose_title_looks_like_headers_is_no_mail(tmp_path):
    (file := tmp_path / "a.txt").write_text("From: reports@x.org\nTo: 2026-02-01\n\nrecord_id,owners\n1,a\n")
    assert kept_ids(bound(file, 1)) == ["1"]


def test_a_mailbox_is_published(tmp_path):
    file = write_mbox(tmp_path / "a.mbox", raw(1, f"To: {BO}"), raw(2, sender=CY), raw(3, sender=CY))
    manifest = Attempt(tmp_path, file, capacity=1, capacities={BO: 0}).complete()
    assert read_version(tmp_path / "dataset", manifest)["from"].to_pylist() == [[CY]]
    assert not manifest["types_inferred"]


@pytest.mark.parametrize("name", ["a.mbox", "a.eml", "new/Inbox"])
@pytest.mark.parametrize("start", ["From di@x.org Mon, 01 Jan 2024 10:00:00 +0000", "From di@x.org", "From somebody"])
def test_no_message_is_taken_for_the_text_of_the_one_before(tmp_path, name, start):
    second = f"{start}\nDKIM-Signature: v=1\n".encode() + raw(2, sender=CY)
    file = write_mbox(tmp_path / name, raw(1) + b"\n" + second)
    assert bound(file, 1, capacities={CY: 0}).records["text"].to_pylist() == ["Hello\n"]


@pytest.mark.parametrize("name", ["_sent_mail", ".Sent", "Subscriptions", ".Sent/1", "Courier booking.eml", "notice"])
def test_no_mailbox_is_skipped_for_its_name(tmp_path, name):
    write_mbox(tmp_path / "Inbox", raw(1))
    write_mbox(tmp_path / name, raw(1, f"Bcc: {BO}"))
    assert owners_of(tmp_path) == [{ANA, BO}]


def test_a_message_whose_headers_are_cut_off_is_broken(tmp_path):
    file = write_mbox(tmp_path / "a.mbox", raw(1, "From cy@x.org", f"Cc: {BO}"))
    assert "message 1: its headers are cut off" in refusal(file, on_missing_owner="error")


SUSPECT = raw(2, sender="Bo <unknown>")


@pytest.mark.parametrize(
    ("name", "content", "source", "place"),
    [
        ("marker.roy/Marker_diagnosis.eml", SUSPECT, "", "file 3 of 3 in the source"),
        ("marker.roy/.Marker/cur/1.marker:2,S", SUSPECT, "*", "file 3 of 3 in the source"),
        ("marker.mbox", SEPARATOR + SUSPECT, "", "file 3 of 3 in the source, message 1"),
        ("marker.roy/Marker.eml", SUSPECT, "marker.roy/Marker.eml", "the mail file"),
    ],
    ids=range(4),
)
def test_a_suspect_id_is_told_by_the_number_of_its_file(tmp_path, caplog, name, content, source, place):
    folder = write_files(tmp_path / "mail", {"a.eml": raw(1), "dovecot-uidlist": b"3 V1", name: content})
    manifest = Attempt(tmp_path, folder / source, capacity=9).complete()
    assert place in str(manifest)
    assert "marker" not in f"{manifest} {caplog.text}".lower()


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"a.eml": raw(1), "marker/b.eml": b"From: a@x.org\n\n"}, "file 2 of 2 in the source: it has no Message"),
        ({"a.eml": raw(1), "marker.mbox": raw(2)}, "file 2 of 2 in the source is no mbox"),
        ({"a.eml": raw(1), "marker.csv": b"owners\na"}, "holds mail, and also file 2 of 2 in the source, a .csv"),
        ({"marker.eml.gz": gzip.compress(raw(1))[:-9]}, "file 1 of 1 in the source: the compressed data is cut"),
        ({"marker.eml": b"<html>"}, "file 1 of 1 in the source is XML or HTML"),
        ({"marker.msg": b"\xd0\xcf\x11\xe0"}, "also holds file 1 of 1 in the source, which is not named"),
        ({f"{n}.txt": b"owners\na" for n in range(20)} | {"marker.txt": raw(1)}, "Some files of the source are mail"),
    ],
    ids=range(7),
)
def test_no_refusal_names_a_file_of_mail(tmp_path, files, cause):
    message = refusal(write_files(tmp_path, files), on_missing_owner="error")
    assert cause in message
    assert "marker" not in message


@pytest.mark.parametrize("name", ["a/marker.eml", "z/marker.eml"])
def test_a_file_of_mail_that_cannot_be_opened_is_not_named(tmp_path, monkeypatch, name):
    write_files(tmp_path, {"b.eml": raw(1), name: raw(2)})
    open_file = Location.open

    def open_after_a_move(location):
        (tmp_path / name).unlink(missing_ok=True)
        return open_file(location)

    monkeypatch.setattr(Location, "open", open_after_a_move)
    with pytest.raises(FileNotFoundError, match=r"file \d of 2 in the") as raised:
        bound(tmp_path, 1)
    assert "marker" not in describe_safely(raised.value)
