"""A Spark session, and cancelling what was started on it."""

from __future__ import annotations

import importlib.util
import logging
import os
import shutil
import signal
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from contribution_bounding.errors import BoundingError

log = logging.getLogger(__name__)

# Only for sessions that are started here.
SETTINGS = {
    "spark.app.name": "contribution-bounding",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "OFF",  # Spark's messages can quote values
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.sources.partitionColumnTypeInference.enabled": "false",
}
ON_THIS_MACHINE = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.memory": "4g",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
}


def require_spark() -> None:
    """Refuse to go on if PySpark is not installed, and silence its warning about pandas."""
    if not importlib.util.find_spec("pyspark"):
        raise BoundingError("engine 'spark' needs the extra 'spark'. Install this package with that extra.")
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")  # only Arrow is used


@dataclass
class Cluster:
    """The way to reach Spark, and the session that is in use.

    `address` is a Spark master or an `sc://` URL. An active session is used first. Without either, Spark is reached at
    `SPARK_REMOTE` or runs on this machine.
    """

    address: str | None = field(default=None, repr=False)  # it may hold a token
    settings: Mapping[str, str] = field(default_factory=dict, repr=False)
    _session: Any = None
    _is_own: bool = False
    _interrupt: Any = None
    _tag: str = field(default_factory=lambda: uuid.uuid4().hex)

    @contextmanager
    def session(self, given: Any = None) -> Iterator[Any]:
        """Yield the given or the active Spark session, or a new one that is stopped afterwards.

        Its jobs are tagged for `cancel`.
        """
        require_spark()
        from pyspark.sql import SparkSession
        from pyspark.sql.utils import is_remote

        active, was_remote = given or SparkSession.getActiveSession(), is_remote()
        self._session = spark = active or self._start(SparkSession.builder)
        self._is_own = active is None
        # A classic session finds its tags only from the thread that set them, so there the context's are used.
        context = None if is_remote() else spark.sparkContext
        (context.addJobTag if context else spark.addTag)(self._tag)
        self._interrupt = context.cancelJobsWithTag if context else spark.interruptTag
        try:
            yield spark
        finally:
            if self._session is not None:
                self._session = None
                (context.removeJobTag if context else spark.removeTag)(self._tag)
                if self._is_own:
                    spark.stop()
            if not was_remote:  # PySpark leaves this set, and then starts no classic session in this process
                os.environ.pop("SPARK_CONNECT_MODE_ENABLED", None)

    @contextmanager
    def stopping_when_interrupted(self) -> Iterator[None]:
        """Cancel the jobs after a timeout, Ctrl-C or SIGTERM, so that the blocks around this one can clean up."""
        # By default SIGTERM ends Python on the spot. A handler of the program's own, such as Airflow's, stays.
        is_main = threading.current_thread() is threading.main_thread()
        takes_signal = is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        interrupting: threading.Thread | None = None

        def terminate(number: int, frame: object) -> None:
            nonlocal interrupting
            # PySpark waits for its job even while it unwinds, and this thread may be in the middle of a call to Java.
            interrupting = threading.Thread(target=self._interrupt, args=[self._tag])
            interrupting.start()
            sys.exit(128 + number)

        if takes_signal:
            signal.signal(signal.SIGTERM, terminate)
        try:
            yield
        except BaseException as error:
            if interrupting is not None:
                interrupting.join()  # it would fail on a session that is stopped
                self.cancel()
                # PySpark may have put an error of its own in place of the exit.
                raise SystemExit(128 + signal.SIGTERM) from None
            if not isinstance(error, Exception):
                self.cancel()
            raise
        finally:
            if takes_signal:
                signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def cancel(self) -> None:
        """Cancel running jobs. A session that was started here is stopped too, so that no other job starts."""
        spark, self._session = self._session, None
        if spark is None:
            return
        from pyspark.sql.utils import is_remote

        def stop() -> None:
            self._interrupt(self._tag)
            if self._is_own:
                spark.stop()

        if is_remote():
            stop()
            return
        # A signal may have cut into this thread's call to Java, so that each later call would get the answer to the
        # one before. A new thread has a new connection.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(stop).result()

    def _start(self, builder: Any) -> Any:
        address = self.address or os.environ.get("SPARK_REMOTE") or "local[*]"
        if address.startswith("sc://"):
            spark = builder.remote(address).getOrCreate()
            for name, value in (SETTINGS | dict(self.settings)).items():
                if spark.conf.isModifiable(name):
                    spark.conf.set(name, value)
                elif name in self.settings:
                    log.warning("The setting %s is left out: only the Spark Connect server can set it.", name)
            return spark
        is_local = address.startswith("local")
        if is_local:
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
                raise BoundingError("engine 'spark' needs Java 17 or later on this machine. Install a JDK.")
        settings = SETTINGS | (ON_THIS_MACHINE if is_local else {}) | dict(self.settings)
        return builder.master(address).config(map=settings).getOrCreate()
