"""Bound a DataFrame and a file, as a notebook does."""

from pathlib import Path

import pandas as pd

from contribution_bounding import BoundingError, bound

mails = pd.DataFrame(
    {
        "id": [f"m{n}" for n in range(12)],
        "sender": [f"User{n % 3}@Example.org" for n in range(12)],
        "to": [f"user{n % 4}@example.org; user{n % 5}@example.org" if n != 7 else "nobody" for n in range(12)],
        "topic": pd.Categorical(list("aabbccddeeff")),
    },
    index=range(100, 112),
)
reading = {"id_column": "id", "owner_columns": ["sender", "to"], "missing_values": ["nobody"]}
for order in ("random", "fewest_owners", "optimal"):
    result = bound(mails, 2, order=order, capacities={"user4@example.org": 0}, seed=3, **reading)
    print(order, result.records.index.tolist(), result.records["topic"].tolist())
    print([result.summary[key] for key in ("records_kept", "users_opted_out", "records_missing_owner")])

print(bound(mails, "2", order="random", max_rounds=None, weight_column=None, **reading).summary["records_kept"])
Path("mails.csv").write_text(mails.to_csv(index=False, sep=";"), "utf-16")
print(bound("mails.csv", capacity=1, on_missing_owner="keep", **reading).records.to_pydict())

for mistake in ({"order": "best"}, {"on_missing_owner": "error"}, {"max_rounds": 0}, {"capacity_": 1}):
    try:
        bound(mails, 2, **reading, **mistake)
    except (BoundingError, TypeError) as error:
        print(list(mistake), type(error).__name__)
