"""Executors need not have this package, so the code that is sent to them must bring all that it uses."""

import subprocess
import sys

import pyarrow as pa
from pyspark import cloudpickle

import contribution_bounding.spark.executors  # noqa: F401 (it registers the package to travel by value)
from contribution_bounding.checks.raw_search import RawSearch
from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.ownership.owner_columns import read_owners, resolve_owner_paths
from contribution_bounding.tables.files import open_some_files
from contribution_bounding.tables.reading import Reading

WITHOUT_US = (
    "import pickle, sys; sys.modules.update(dict.fromkeys(['contribution_bounding', 'numba', 'msgspec'])); "
    "print(pickle.load(sys.stdin.buffer)())"
)


def test_readers_and_the_raw_search_run_without_the_package(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"owners": [{"id": "ana.roy@x.org"}]}')
    (tmp_path / "b.csv").write_text("owners\n[{id=bo}]\n")
    options, paths = Options.parse(capacity=1, owner_columns="owners[].id"), sorted(map(str, tmp_path.iterdir()))
    reading, search = Reading.of_records(options), RawSearch(["ana.roy@x.org"])

    def work():
        for path in map(locate, paths):
            source = open_some_files(path, [path], reading)
            batch = pa.Table.from_batches(source.batches(["owners"])).to_batches()[0]
            owners = read_owners(batch, resolve_owner_paths(source, options.owner_columns), options, print)
            yield owners.by_path[0][1].to_pylist(), bool(search.find_hits(batch.columns))

    sent = cloudpickle.dumps(lambda: list(work()))
    printed = subprocess.run([sys.executable, "-c", WITHOUT_US], input=sent, capture_output=True, check=False)
    assert printed.stdout.decode().strip() == "[(['ana.roy@x.org'], True), (['bo'], False)]", printed.stderr.decode()
