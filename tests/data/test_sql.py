import sqlite3
from datetime import UTC, datetime

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.data import sql
from contribution_bounding.data.source import Source
from contribution_bounding.data.storage import locate
from contribution_bounding.data.window import Window
from contribution_bounding.errors import TransientError
from contribution_bounding.operators.connections import open_database
from tests.support.helpers import MARKER
from tests.support.servers import PASSWORD

SQLITE = sql.Database("a test database", lambda: sqlite3.connect(":memory:", check_same_thread=False), "?")
NOON = datetime(2026, 1, 2, 12, tzinfo=UTC)


def rows(database, query, **parameters):
    return [row for batch in database.source("sql", query, parameters).batches() for row in batch.to_pylist()]


def test_only_real_parameters_are_replaced():
    query = """SELECT ':a', ":a", x::text, y[1:n], $q$:a$q$, 5 % 2 -- :a\n/* :a */ WHERE z = :a OR :b < :a;"""
    text, values = sql.bind(query, {"a": 1, "b": 2}, "$n", "sql")
    assert (text, values) == (query.replace("= :a OR :b < :a;", "= $1 OR $2 < $3"), [1, 2, 1])
    assert sql.bind("SELECT 5 % :a", {"a": 1}, "%s", "sql") == ("SELECT 5 %% %s", [1])
    assert sql.bind("SELECT 5 % 2", {}, "%s", "sql") == ("SELECT 5 % 2", [])
    with pytest.raises(BoundingError, match=":c, which is not"):
        sql.bind("SELECT :c", {}, "?", "sql")


def test_sqlite_columns_may_change_type_between_batches(monkeypatch):
    monkeypatch.setattr(sql, "FETCH_ROWS", 1)
    found = rows(SQLITE, "SELECT NULL AS x UNION ALL SELECT 9007199254740993 UNION ALL SELECT :x", x="'; DROP --")
    assert found == [{"x": None}, {"x": "9007199254740993"}, {"x": "'; DROP --"}]


def test_a_mistake_in_the_query_is_named_and_final():
    with pytest.raises(BoundingError, match="no such table: mesages"):
        rows(SQLITE, "SELECT * FROM mesages")


@pytest.mark.slow
class TestPostgres:
    def test_its_types_come_out_in_forms_that_plain_readers_open(self, postgres, tmp_path):
        query = """
            SELECT 9007199254740993::bigint AS id, ARRAY['a', NULL] AS owners, 12345678901234567890.10::numeric AS n,
                   '00000000-0000-0000-0000-00000000000a'::uuid AS u, '{"a": 1}'::jsonb AS j, :at AS at,
                   ARRAY['00000000-0000-0000-0000-00000000000b'::uuid] AS us, interval '1 day' AS span, :text AS text
        """
        parameters = {"at": NOON, "text": "'; DROP TABLE x --"}
        assert open_database("warehouse").export("sql", query, parameters, locate(tmp_path / "a.parquet")) == 1
        assert pq.read_table(tmp_path / "a.parquet").to_pylist() == [
            {
                "id": 9007199254740993,
                "owners": ["a", None],
                "n": "12345678901234567890.10",
                "u": "00000000-0000-0000-0000-00000000000a",
                "j": '{"a": 1}',
                "at": NOON,
                "us": ["00000000-0000-0000-0000-00000000000b"],
                "span": "P0M1DT0.000000S",
                "text": "'; DROP TABLE x --",
            }
        ]
        assert len(pd.read_parquet(tmp_path / "a.parquet")) == 1

    def test_a_large_result_arrives_in_batches_also_with_parameters(self, postgres):
        query = "SELECT n, repeat('x', 200) AS text FROM generate_series(1, :count) AS n"
        source = open_database("warehouse").source("sql", query, {"count": 300_000})
        assert source.row_count == 300_000
        assert max(part.row_count for part in source.parts) < 150_000

    def test_an_empty_result_keeps_its_columns(self, postgres, tmp_path):
        query = "SELECT 1 AS record_id, ARRAY[1] AS owners WHERE :n < 0"
        assert open_database("warehouse").export("sql", query, {"n": 1}, locate(tmp_path / "a.parquet")) == 0
        assert pq.read_schema(tmp_path / "a.parquet").names == ["record_id", "owners"]

    def test_errors_quote_neither_values_nor_the_password(self, postgres, monkeypatch):
        with pytest.raises(BoundingError, match="22P02") as bad_value:
            rows(open_database("warehouse"), "SELECT (:x || '')::int", x=MARKER)
        with pytest.raises(BoundingError, match='relation "mesages" does not exist'):
            rows(open_database("warehouse"), "SELECT * FROM mesages")
        monkeypatch.setenv("AIRFLOW_CONN_WRONG", postgres.as_connection(password=PASSWORD + "x"))
        with pytest.raises(TransientError, match="'wrong'") as bad_login:
            rows(open_database("wrong"), "SELECT 1")
        assert "marker" not in f"{bad_value.value}{bad_login.value}"

    def test_a_lost_connection_may_be_retried_and_leaves_no_file(self, postgres, tmp_path):
        query = "SELECT n, n = 5000 AND pg_terminate_backend(pg_backend_pid()) AS x FROM generate_series(1, 9999) n"
        with pytest.raises(TransientError):
            open_database("warehouse").export("sql", query, {}, locate(tmp_path / "a.parquet"))
        assert not list(tmp_path.iterdir())

    def test_the_connection_s_extras_reach_the_driver(self, postgres, monkeypatch):
        monkeypatch.setenv("AIRFLOW_CONN_STRICT", postgres.as_connection(extra={"sslmode": "require"}))
        with pytest.raises(TransientError):
            rows(open_database("strict"), "SELECT 1")


@pytest.mark.parametrize(
    "times",
    [
        ["2026-01-01T23:59:59", "2026-01-02", "2026-01-02T13:00:00+02:00", "2026-01-02 12:00:00"],
        [1767311999, 1767312000, 1767351600, 1767355200],
        ["1767311999", "1767312000.0", "1767351600", "1767355200"],
        pd.to_datetime(["2026-01-01 23:59", "2026-01-02 00:00", "2026-01-02 11:00", "2026-01-02 12:00"]),
    ],
)
def test_a_window_holds_its_start_and_not_its_end(times):
    source = Source.from_table("records", pa.table({"at": times}))
    assert Window(NOON.replace(hour=0), NOON).covers(source, "at").tolist() == [False, True, True, False]


@pytest.mark.parametrize("value", ["02/01/2026", 1767312000000, None, "20260102"])
def test_a_time_that_is_not_certain_is_refused(value):
    with pytest.raises(BoundingError, match="row 1, column 'at'"):
        Window(None, NOON).covers(Source.from_table("records", pa.table({"at": [value]})), "at")
