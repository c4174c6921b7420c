import _thread
import importlib
import re
import signal
import sqlite3
import threading
import uuid
from datetime import UTC, datetime
from decimal import Decimal
from importlib.metadata import version
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from contribution_bounding import BoundingError, bound
from contribution_bounding.core.errors import TransientError
from contribution_bounding.core.storage import locate
from contribution_bounding.operators.databases import connect_bigquery, open_database
from contribution_bounding.tables import originals
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.sql import dbapi
from contribution_bounding.tables.sql.binding import parse
from contribution_bounding.tables.sql.query import Database, Query
from tests.support.helpers import MARKER, call_of, wait_for
from tests.support.servers import PASSWORD

SQLITE = Database("a test database", lambda: sqlite3.connect(":memory:", check_same_thread=False), "sqlite")
NOON = datetime(2026, 1, 2, 12, tzinfo=UTC)


def rows(database, query, **parameters):
    return [row for batch in Query(database, "sql", query, parameters).source().batches() for row in batch.to_pylist()]


def export(query, parameters, file):
    return Query(open_database("warehouse"), "sql", query, parameters).export(locate(file), {})


@pytest.mark.parametrize(
    ("dialect", "query"),
    [
        (
            "postgres",
            """SELECT ':a', ":a", x::text, y[1:n], $q$:a$q$, 5 % 2 -- :a\n/* :a */ WHERE z = <a> OR <b><<a>""",
        ),
        ("mysql", "SELECT 'it\\'s :a', `:a`, @n:=1 # don't :a\nWHERE z=<a> OR <b> < <a>"),
        ("snowflake", "SELECT parse_json(x):f, y:g.h[0]:i WHERE z IN (<a>,<b>) LIMIT <a>"),
        ("mysql", "CALL mail(<a>, <b>, <a>)"),
    ],
)
def test_only_real_parameters_are_replaced(dialect, query):
    statement = parse(re.sub(r"<(\w)>", r":\1", query) + ";\n", {"a": 1, "b": 2}, dialect, "sql")
    assert statement.arguments("qmark", doubles_percent=True) == (re.sub(r"<\w>", "?", query), [1, 2, 1])


@pytest.mark.parametrize(
    ("style", "doubles", "expected"),
    [
        ("format", True, ("5 %% %s", [1])),
        ("pyformat", True, ("5 %% %(p1)s", {"p1": 1})),  # Athena and BigQuery
        ("pyformat", False, ("5 % %(p1)s", {"p1": 1})),  # mysql-connector and pymssql
        ("named", True, ("5 % :p1", {"p1": 1})),  # Databricks and Oracle
    ],
)
def test_each_style_of_driver(style, doubles, expected):
    assert parse("5 % :a", {"a": 1}, None, "sql").arguments(style, doubles_percent=doubles) == expected
    assert parse("5 % 2", {}, None, "sql").arguments(style, doubles_percent=doubles) == ("5 % 2",)
    with pytest.raises(BoundingError, match=":c, which is not"):
        parse("SELECT :c", {}, None, "sql")


def test_sqlite_columns_may_change_type_between_batches(monkeypatch):
    monkeypatch.setattr(dbapi, "FETCH_ROWS", 1)
    found = rows(SQLITE, "SELECT NULL AS x UNION ALL SELECT 9007199254740993 UNION ALL SELECT :x", x="'; DROP --")
    assert found == [{"x": None}, {"x": "9007199254740993"}, {"x": "'; DROP --"}]


def test_arrays_that_a_driver_gives_as_numpy_arrays_stay_lists():
    cells = {"owners": np.arange(2000), "at": np.array(["2026-01-02T12:00"], "datetime64[ns]")}
    (found,) = originals.records_in(originals.records_to_batch([cells], Reading(("owners",)), "the result"))
    assert found == {"owners": list(range(2000)), "at": [NOON.replace(tzinfo=None)]}


def test_duckdb_loses_no_row_of_a_window_in_another_time_zone():
    duckdb = pytest.importorskip("duckdb")

    def connect():
        connection = duckdb.connect(config={"autoinstall_known_extensions": False})
        connection.execute("SET GLOBAL TimeZone = 'America/Los_Angeles'")
        return connection

    hours = "generate_series(TIMESTAMP '2026-01-02', TIMESTAMP '2026-01-02 23:00', INTERVAL 1 HOUR) hours(at_time)"
    query = f"SELECT count(*) AS n FROM {hours} WHERE at_time >= :start"
    assert rows(Database("DuckDB", connect, None), query, start=NOON.replace(hour=0)) == [{"n": 24}]
    assert rows(Database("DuckDB", connect, None), query, start=NOON) == [{"n": 12}]


def test_redshift_s_driver_gets_each_percent_sign_as_it_was_written():
    driver, cursor = pytest.importorskip("redshift_connector.core"), mock.Mock(description=[("n",)])
    cursor.fetchmany.return_value = []
    members = {"__module__": driver.__name__, "cursor": lambda self: cursor, "close": lambda self: None}
    connection = type("Connection", (), members)()
    rows(Database("Redshift", lambda: connection, "redshift"), "SELECT 5 % 2 WHERE a LIKE 'x%' AND b = :b", b=1)
    sent, _ = driver.convert_paramstyle(cursor.paramstyle, cursor.execute.call_args.args[0])
    assert sent == "SELECT 5 % 2 WHERE a LIKE 'x%' AND b = $1"


def test_bigquery_gets_standard_sql_with_parameters_and_gives_times_and_arrays():
    bigquery, requests = pytest.importorskip("google.cloud.bigquery"), []
    fields = [{"name": "at", "type": "TIMESTAMP"}, {"name": "owners", "type": "STRING", "mode": "REPEATED"}]
    cells = [{"v": str(int(NOON.timestamp() * 10**6))}, {"v": [{"v": "ana"}, {"v": "bo"}]}]

    def answer(**request):
        requests.append(request["data"])
        return {"jobComplete": True, "schema": {"fields": fields}, "rows": [{"f": cells}], "totalRows": "1"}

    def get_client(project_id, location):
        credentials = importlib.import_module("google.auth.credentials").AnonymousCredentials()
        client = bigquery.Client(project_id, credentials, location=location)
        client._connection.api_request = answer
        return client

    hook = mock.Mock(project_id="project", location=object(), get_client=get_client)
    database = Database("BigQuery", lambda: connect_bigquery(hook), "bigquery")
    found = rows(database, "SELECT * FROM mail WHERE at < :end AND text LIKE 'a%'", end=NOON)
    assert found == [{"at": NOON, "owners": ["ana", "bo"]}]
    assert requests[0]["query"] == "SELECT * FROM mail WHERE at < @`p1` AND text LIKE 'a%'"
    assert requests[0]["queryParameters"][0]["parameterType"] == {"type": "TIMESTAMP"}
    assert requests[0]["useLegacySql"] is False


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
        assert export(query, parameters, tmp_path / "a.parquet") == 1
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
        source = Query(open_database("warehouse"), "sql", query, {"count": 300_000}).source()
        assert source.row_count == 300_000
        assert max(part.row_count for part in source.parts) < 150_000

    def test_an_empty_result_keeps_its_columns(self, postgres, tmp_path):
        query = "SELECT 1 AS record_id, ARRAY[1] AS owners WHERE :n < 0"
        assert export(query, {"n": 1}, tmp_path / "a.parquet") == 0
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

    @pytest.mark.skipif(
        int(version("adbc-driver-postgresql").split(".")[1]) < 11, reason="the driver aborts the whole process"
    )
    def test_a_lost_connection_may_be_retried_and_leaves_no_file(self, postgres, tmp_path):
        query = "SELECT n, n = 5000 AND pg_terminate_backend(pg_backend_pid()) AS x FROM generate_series(1, 9999) n"
        with pytest.raises(TransientError):
            export(query, {}, tmp_path / "a.parquet")
        assert not list(tmp_path.iterdir())

    def test_the_connection_s_extras_reach_the_driver(self, postgres, monkeypatch):
        monkeypatch.setenv("AIRFLOW_CONN_STRICT", postgres.as_connection(extra={"sslmode": "require"}))
        with pytest.raises(TransientError):
            rows(open_database("strict"), "SELECT 1")

    def test_types_that_arrow_lacks_come_out_as_their_values(self, postgres):
        with postgres.connect() as connection:
            connection.execute("CREATE EXTENSION citext; CREATE EXTENSION hstore; CREATE TYPE mood AS ENUM ('ok')")
        given = {"citext": "Ana", "money": "12.50", "inet": "10.0.0.1", "hstore": '"a"=>"b"', "int4range": "[1,3)"}
        given |= {"timetz": "12:00:00+02", "xml": "<a/>", "mood": "ok"}
        columns = ", ".join(f"'{value}'::{kind} AS {kind}" for kind, value in given.items())
        query = f"""SELECT {columns}, ARRAY['Bo'::citext] AS "a ""list", 'x'::bytea AS raw, NULL::inet AS none -- end"""
        assert rows(open_database("warehouse"), query) == [given | {'a "list': ["Bo"], "raw": b"x", "none": None}]

    def test_parameters_that_a_template_made_text_take_the_query_s_types(self, postgres):
        with postgres.connect() as connection:
            connection.execute("CREATE TYPE mood AS ENUM ('ok')")
        query = f"""
            SELECT :t AS t WHERE date '2026-01-02' = :d AND 7 = :n AND 'ok'::mood = :m AND 'ab'::char(2) = :c
            AND '{uuid.UUID(int=1)}'::uuid = :u AND 8 = :native
        """
        given = {"t": "x", "d": "2026-01-02", "n": "7", "m": "ok", "c": "ab", "u": uuid.UUID(int=1), "native": 8}
        assert rows(open_database("warehouse"), query, **given) == [{"t": "x"}]
        assert rows(open_database("warehouse"), "SELECT concat(:t, 'y') AS t WHERE :t IS NOT NULL", t="x") == [
            {"t": "xy"}
        ]

    def test_a_time_without_a_zone_is_utc_whatever_the_server_s_zone(self, postgres):
        with postgres.connect() as connection:
            connection.execute(f"ALTER DATABASE {postgres.database} SET timezone = 'Asia/Tokyo'")
        assert rows(open_database("warehouse"), "SELECT timestamp '2026-01-02 12:00' = :at AS same", at=NOON) == [
            {"same": True}
        ]

    @pytest.mark.parametrize("by", ["kill", "timeout"])
    def test_a_kill_or_a_timeout_cancels_the_query(self, postgres, tmp_path, by):
        from contribution_bounding.operators import ExtractRecordsOperator

        def sleepers():
            with postgres.connect() as connection:
                query = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = %s"
                return connection.execute(query, [postgres.database]).fetchone()[0]

        task = ExtractRecordsOperator(
            task_id="t", destination="x", conn_id="warehouse", sql="SELECT pg_sleep(90)::text"
        )
        signal.signal(signal.SIGINT, signal.default_int_handler)  # an earlier Spark session leaves its own handler
        stop = task.on_kill if by == "kill" else _thread.interrupt_main
        threading.Thread(target=lambda: wait_for(sleepers, "the query", 30) and stop()).start()
        with pytest.raises(TransientError if by == "kill" else KeyboardInterrupt):
            call_of(task).open_query("sql").export(locate(tmp_path / "a.parquet"), {})
        assert (sleepers(), list(tmp_path.iterdir())) == (0, [])


@pytest.mark.slow
class TestMariaDB:
    @pytest.fixture(params=["mysql-connector", "pymysql"])
    def shop(self, request, mariadb):
        with mariadb() as connection:
            cursor = connection.cursor()
            cursor.execute("CREATE TABLE mail (id INT, sender BINARY(16), at TIMESTAMP, price DECIMAL(6, 2))")
            cursor.execute("INSERT INTO mail VALUES (1, %s, '2026-01-02 07:00', 12.5)", [uuid.UUID(int=7).bytes])
        return open_database("shop") if request.param == "mysql-connector" else Database("shop", mariadb, "mysql")

    def test_long_lists_stay_whole_and_a_cut_one_is_refused(self, shop):
        query = "SELECT GROUP_CONCAT(seq SEPARATOR ';') AS owners FROM seq_1_to_2000"
        assert rows(shop, query)[0]["owners"].count(";") == 1999
        with pytest.raises(BoundingError, match="cut a GROUP_CONCAT short"):
            rows(shop, f"SET STATEMENT group_concat_max_len = 10 FOR {query}")

    def test_times_are_utc_and_percent_signs_stay(self, shop):
        query = "SELECT DATE_FORMAT(at, '%Y-%m %H:%i:%s') AS at, id % 2 AS odd, "
        query += "'it\\'s' AS t FROM mail # don't\nWHERE at = :at"
        assert rows(shop, query, at=NOON) == [{"at": "2026-01 12:00:00", "odd": 1, "t": "it's"}]

    def test_an_opt_out_meets_a_binary_uuid_and_contents_keep_their_types(self, shop):
        source = Query(shop, "sql", "SELECT * FROM mail", {}).source({}, Reading(("id", "sender")))
        options = {"id_column": "id", "owner_columns": "sender"}
        assert not bound(source, 1, capacities={str(uuid.UUID(int=7)): 0}, **options).records
        (kept,) = bound(source, 1, **options).records.to_pylist()
        assert kept == {
            "id": 1,
            "sender": uuid.UUID(int=7).bytes,
            "at": NOON.replace(tzinfo=None),
            "price": Decimal("12.50"),
        }

    def test_an_unknown_column_is_final(self, shop):
        with pytest.raises(BoundingError, match="Unknown column 'sendr'"):
            rows(shop, "SELECT sendr FROM mail")
