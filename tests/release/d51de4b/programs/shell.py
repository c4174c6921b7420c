"""Drive the command from a script, and read a stored dataset as the docs describe it."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd


def command(line):
    arguments = [sys.executable, "-m", "contribution_bounding", *line.split(), "--json"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=False)
    return done.returncode, json.loads(done.stdout or "null")


Path("in.csv").write_text("key,from,to\n1,ana,bo|cy\n2,Ana,\n3,bo,cy\n4,dee,?\n5,cy,\n")
Path("limits.csv").write_text("user_id,capacity\ncy,0\n")
reading = "--id-column key --owner-column from --owner-column to --owner-separator | --missing-value ?"
code, summary = command(f"bound in.csv --output out.csv --capacity 1 --capacities limits.csv {reading}")
print(code, summary["records_kept"], Path("out.csv").read_text().split())
print(command(f"bound in.csv --output out.csv --capacity one {reading}"))

_, versions = command("versions append")
for version in versions:
    print(version["version"], version["latest"], len(pd.read_parquet(version["uri"])) == version["records"])
