"""Advice on a capacity, and an erasure with its receipt, on a dataset that has every kind of rule."""

import json
import subprocess
import sys
from pathlib import Path


def command(line, users=()):
    arguments = [sys.executable, "-m", "contribution_bounding", *line.split(), "--json"]
    given = "\n".join(["user_id", *users])
    return json.loads(subprocess.run(arguments, input=given, capture_output=True, text=True, check=True).stdout)


Path("in.csv").write_text("record_id,owners\n" + "".join(f"{n},u{n % 400};v{n * n % 311}\n" for n in range(3000)))
print(command("sweep in.csv --capacity 1,2,4,8 --epsilon 3")["recommended_capacity"])

print([(item["version"], item["opens"], item["pruned"], item["records"]) for item in command("versions ruled")])
done = command("withdraw ruled --users - --delete --staging staging", ["old-user4", "stranger"])
print([done[key] for key in ("users", "unmatched", "version", "records_withdrawn", "versions_closed")])
print(done["receipt"]["versions_deleted"])
for answer in command("lookup ruled --users -", ["user4", "user2", "user6"]):
    print(answer["opted_out"], answer["versions_stored"], [item["record_id"] for item in answer["records"]])
