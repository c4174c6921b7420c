"""A mailbox, a file without a header, a delivery that came twice, and an exempt owner."""

import mailbox
from pathlib import Path

from contribution_bounding import bound

inbox = mailbox.mbox("inbox.mbox")
for n in range(8):
    people = f"From: User {n % 3} <U{n % 3}@x.org>\nTo: list@x.org\nReply-To: u{n % 2 + 3}@x.org"
    inbox.add(f"Message-ID: <{n}@x.org>\n{people}\nDate: 0{n + 1} Jan 2026 09:00 +0100\nSubject: No. {n}\n\nHello\n")
inbox.close()
mail = bound("inbox.mbox", 2, exempt=["list@x.org"], capacities={"u1@x.org": 0})
print(mail.records.select(["record_id", "owners", "from", "to", "cc", "subject", "text"]).to_pylist())
print([time.isoformat() for time in mail.records["date"].to_pylist()])
print([mail.summary[key] for key in ("users", "max_contribution", "exempt_owners", "records_without_protected_owner")])
print(bound("inbox.mbox", 1, owner_columns=["From", "Reply-To"], order="optimal").summary["records_kept"])

Path("rows.csv").write_text("1,a;b,first\n2,b,second\n1,a;b,first\n3,c,third\n")
rows = bound("rows.csv", 1, column_names="record_id,owners,text", on_duplicate="first", order="fewest_owners")
print(rows.records.to_pylist())
