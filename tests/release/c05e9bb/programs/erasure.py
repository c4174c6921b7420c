"""A request for access and erasure, on a dataset that already has aliases, opt-outs and a pruned version."""

import json
import subprocess
import sys


def command(line, users=()):
    arguments = [sys.executable, "-m", "contribution_bounding", *line.split(), "--json"]
    given = "\n".join(["user_id", *users])
    return json.loads(subprocess.run(arguments, input=given, capture_output=True, text=True, check=True).stdout)


def states():
    return [(item["version"], item["opens"], item["pruned"], item["records"]) for item in command("versions erased")]


print(states())
for answer in command("lookup erased --users -", ["user0", "user1", "user2", "old-user4", "user9"]):
    print(answer["row"], answer["opted_out"], [(item["record_id"], item["versions"]) for item in answer["records"]])
done = command("withdraw erased --users -", ["old-user4", "stranger"])
print([done[key] for key in ("users", "unmatched", "version", "records_withdrawn", "versions_closed")])
print(command("readmit erased --users -", ["user0", "user9"])["opt_outs_lifted"])
print(command("prune erased --withdrawn --yes")["versions"], states())
