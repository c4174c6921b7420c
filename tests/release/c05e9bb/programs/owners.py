"""Aliases, patterns, weights, groups and declared types."""

import json
from pathlib import Path

import polars as pl

from contribution_bounding import bound

rows = [
    {"record_id": n, "owners": f"by u{n % 4} with u{n % 3 + 3}", "month": n % 2, "score": n % 5, "label": str(n % 2)}
    for n in range(20)
]
reading = {"owner_pattern": r"u\d", "aliases": {"u5": "u0"}}
heaviest = bound(pl.DataFrame(rows), 3, order="optimal", weight_column="score", **reading)
print(type(heaviest.records).__name__, heaviest.records["record_id"].to_list(), heaviest.summary["weight_kept"])

Path("page.json").write_text(json.dumps({"value": rows}))
groups = {"group_column": "month", "group_capacity": 1}
paced = bound("page.json", 3, records_path="value", schema={"label": "int64"}, **groups, **reading)
print(paced.records.select(["record_id", "label"]).to_pydict())
print(bound(pl.DataFrame(rows), 1, owner_separator=["by", "with"], order="weight", weight_by="owners").summary["users"])
