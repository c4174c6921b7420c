"""Some datasets around one registry, and a stand-in for the trainer, which writes runs down and judges no budget."""

import itertools
import math

import pyarrow as pa
import pyarrow.parquet as pq
from msgspec.structs import replace

from contribution_bounding.core.access import require_not_closed
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import LogEntry, Manifest, Reservation
from contribution_bounding.core.people import People
from contribution_bounding.core.registry import Registry, membership_in
from contribution_bounding.core.storage import locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.publishing.shared_log import SharedLog
from tests.support.helpers import table
from tests.support.pipeline import Attempt

NOISE = 1.5  # for each record of b: one whole run then has an epsilon of 3.097, two have 4.567, and three 5.761


class Company:
    def __init__(self, folder):
        self.folder, self.registry, self.days = folder, folder / "registry", itertools.count(1)

    def dataset(self, name):
        return Dataset(locate(self.folder / name))

    def attempt(self, name, owners, **options):
        records = owners if isinstance(owners, pa.Table) else table(owners)
        given = {"capacity": 2, "registry": self.registry, "day": next(self.days)} | options
        return Attempt(self.folder / "staging", records, root=locate(self.folder / name), **given)

    def publish(self, name, owners, **options):
        return self.attempt(name, owners, **options).complete()

    def held_by(self, name, version=None):
        """The record ids in a version, by default the latest."""
        dataset = self.dataset(name)
        manifest = dataset.read(Manifest, version) if version else latest(dataset.manifests())
        files = (self.folder / name / file.path for file in manifest.files)
        return {record for file in files for record in pq.read_table(file)["record_id"].to_pylist()}

    def opens(self, name, version=None):
        dataset = self.dataset(name)
        try:
            require_not_closed(dataset, version or latest(dataset.manifests()).version)
        except BoundingError:
            return False
        return True

    def train(self, name, version=None):
        dataset = self.dataset(name)
        manifest = dataset.read(Manifest, version) if version else latest(dataset.manifests())
        require_not_closed(dataset, manifest.version)
        b = max(1, manifest.max_contribution, manifest.budget_capacity)
        run = Reservation(
            **{"format_version": 1, "run": len(dataset.reservations()) + 1, "version": manifest.version},
            **{"capacity": b, "noise_multiplier": NOISE * b, "sample_rate": 1.0, "steps": 1, "total_epsilon": None},
            **{"epsilon": 3.2, "delta": 1e-6, "composed_epsilon": 3.2, "composed_delta": 1e-6},
            reserved_at="2026-01-01T00:00:00+00:00",
        )
        if membership := membership_in(dataset.read_all(LogEntry)):
            registry = Registry.of(dataset, membership)
            People.read(registry, registry.runs(), (membership.member, manifest.counts_name))
            of_member = {"run": len(registry.runs()) + 1, "member": membership.member, "counts": manifest.counts_name}
            assert registry.commit_run(replace(run, format_version=4, **of_member), dataset)
        else:
            assert dataset.commit(run)

    @property
    def shared(self):
        return SharedLog.load(Registry.at(Dataset(locate(self.registry))))

    def charged(self, *users):
        """For each of these ids, the records that each run charges its person for."""
        shared = self.shared
        people = People.read(shared.registry, shared.registry.runs())
        ids = shared.state.rules.aliases.resolve(pa.array(users, pa.large_string()))
        return [
            [int(records[row]) for _, records in people.charges]
            for row in people.find_rows(shared.make_pseudonyms(ids))
        ]


def exact_epsilon(*shares, delta=1e-6):
    """Of the stand-in's runs, for a person with these shares of b: one Gaussian mechanism (Balle and Wang, 2018)."""
    shift, low, high = math.hypot(*shares) / NOISE, 0, 100
    for _ in range(60):
        epsilon = (low + high) / 2
        above, below = (math.erfc((epsilon / shift + side * shift / 2) / math.sqrt(2)) / 2 for side in (-1, 1))
        low, high = (epsilon, high) if above - math.exp(epsilon) * below > delta else (low, epsilon)
    return high
