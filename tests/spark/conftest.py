import logging
import shutil

import msgspec
import pytest
from pyspark import cloudpickle

from contribution_bounding.spark.packed import remainder as handover
from contribution_bounding.spark.session import Cluster
from tests.support.helpers import QUICK_JAVA, need

pytest.register_assert_rewrite("tests.spark.cases")
logging.getLogger("py4j").setLevel(logging.WARNING)  # it logs as Python exits, when pytest has closed the stream

# Small tables: few partitions, and no time spent compiling each query.
SMALL = {
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.ui.explainMode": "simple",
    "spark.shuffle.compress": "false",
    "spark.buffer.pageSize": "64k",
    "spark.driver.memory": "1g",
    "spark.driver.extraJavaOptions": QUICK_JAVA,
    "spark.executor.extraJavaOptions": QUICK_JAVA,
    "spark.locality.wait": "0",
}


@pytest.fixture(scope="session")
def java():
    return need(shutil.which("java"), "Java")


@pytest.fixture(scope="module")
def spark(java):
    """In one JVM, which takes a third less CPU than separate executors."""
    with Cluster("local[2]", SMALL).session() as session:
        yield session


@pytest.fixture
def remainder(monkeypatch):
    return lambda entries: monkeypatch.setattr(handover, "HANDOVER_ENTRIES", entries)


@pytest.fixture(autouse=True)
def no_struct_travels(monkeypatch):
    """Spark 4 can send one to an executor, but Spark 3.5 cannot, and only one test runs on that."""
    reduce = cloudpickle.CloudPickler.reducer_override

    def reduce_or_refuse(pickler, value):
        assert not (isinstance(value, type) and issubclass(value, msgspec.Struct)), value
        return reduce(pickler, value)

    monkeypatch.setattr(cloudpickle.CloudPickler, "reducer_override", reduce_or_refuse)
