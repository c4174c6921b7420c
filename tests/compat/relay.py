"""Add one day to a dataset, verify every version so far, and print the ids that the last one holds."""

import sys
from pathlib import Path

from contribution_bounding.pipeline.verify import VerifyRequest, verify
from tests.release.stories import mail
from tests.support.helpers import ORDERS, read_version
from tests.support.pipeline import Attempt

if __name__ == "__main__":
    folder, day = Path(sys.argv[1]), int(sys.argv[2])
    options = {"capacity": 2 + day, "capacities": {f"user{day // 2}": 0}, "order": [ORDERS[0], *ORDERS[3:]][day % 4]}
    attempt = Attempt(folder, mail(40 * day, 40 * day + 60), mode="append", day=day, **options)
    manifest = attempt.complete()
    for version in range(1, day + 2):
        assert verify(VerifyRequest(attempt.dataset.root, {}, version=version)).passed
    print(read_version(folder / "dataset", manifest)["record_id"].to_pylist())
