"""A signal can come while Python waits for Java, whose answer then stays unread on that thread's connection."""

import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.system

INTERRUPTED = """
import os, signal, sys, threading, time
from pyspark.sql import SparkSession
from contribution_bounding.spark.session import SETTINGS, ON_THIS_MACHINE, Cluster

def time_out(*_):
    sys.exit(7)

def kill_as_airflow_does(*_):
    cluster.cancel()
    sys.exit(7)

handler, whose = sys.argv[1:]
signal.signal(signal.SIGTERM, globals().get(handler, signal.SIG_DFL))
cluster = Cluster("local[1]")
if whose == "given":
    SparkSession.builder.master("local[1]").config(map=SETTINGS | ON_THIS_MACHINE).getOrCreate()
with cluster.session() as spark, cluster.stopping_when_interrupted():
    wait_for_ever = spark.sql("SELECT reflect('java.lang.Thread', 'sleep', id + 600000) FROM range(1)")._jdf.collect
    jobs = spark.sparkContext.statusTracker().getActiveJobsIds
    if handler == "none":  # our own handler's thread is slow, so that it would lose a race with the session's end
        cancel_jobs, delays = cluster._interrupt, iter([2])
        cluster._interrupt = lambda tag: time.sleep(next(delays, 0)) or cancel_jobs(tag)

    def interrupt():
        while not jobs():
            time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=interrupt).start()
    wait_for_ever()
"""


@pytest.mark.parametrize("whose", ["own", "given"])
@pytest.mark.parametrize(
    ("handler", "status"), [("none", 128 + signal.SIGTERM), ("time_out", 7), ("kill_as_airflow_does", 7)]
)
def test_an_interruption_in_a_call_to_java_ends_the_program_without_an_error_of_spark(java, handler, status, whose):
    command = [sys.executable, "-c", INTERRUPTED, handler, whose]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert ended.returncode == status, ended.stderr
    assert "Traceback" not in ended.stderr
