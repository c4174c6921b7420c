"""Executors need not have this package, so the code that is sent to them must bring all that it uses."""

import pickle
import random
import subprocess
import sys
from functools import partial

import pyarrow as pa
import pytest
from pyspark import cloudpickle

import contribution_bounding.spark.executors  # noqa: F401 (it registers the package to travel by value)
from contribution_bounding import bound
from contribution_bounding.checks.raw_search import RawSearch
from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.ownership.owner_columns import read_owners, resolve_owner_paths
from contribution_bounding.spark.packed.parts import Message
from contribution_bounding.tables.files import open_some_files
from contribution_bounding.tables.reading import Reading
from tests.spark.test_packed import invent_case
from tests.spark.without_spark import select
from tests.support.helpers import kept_ids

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


SERVE_WITHOUT_US = """
import pickle, sys
sys.modules.update(dict.fromkeys(["contribution_bounding", "numba", "msgspec"]))
while sys.stdin.buffer.peek(1):
    found = pickle.load(sys.stdin.buffer)()
    plain = list(map(tuple, found)) if isinstance(found, list) else tuple(found)
    pickle.dump(plain, sys.stdout.buffer)
    sys.stdout.buffer.flush()
"""


@pytest.mark.parametrize("order", ["preference", "least_contested", "heaviest"])
def test_the_packed_rounds_run_without_the_package(tmp_path, remainder, order):
    remainder(20)
    packed, local, options = invent_case(random.Random(5), order)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SERVE_WITHOUT_US], **pipes) as executor:

        def call_there(*call):
            cloudpickle.dump(partial(*call), executor.stdin)
            executor.stdin.flush()
            found = pickle.load(executor.stdout)
            return list(map(Message._make, found)) if isinstance(found, list) else Message._make(found)

        kept = select(tmp_path, packed, [], 1, call=call_there, **options)[0]
    assert len(kept) > 9
    assert kept == sorted(kept_ids(bound(**local, **options)))
