"""The stack's first job: Airflow's database, its admin, and the sample. Running it again changes nothing."""

from __future__ import annotations

import os
import subprocess
from urllib.parse import urlsplit

import psycopg
from psycopg import sql

from include import sample


def load_sample() -> None:
    """Load the sample into a database of its own, behind a login that can only read it."""
    owner = urlsplit(os.environ["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"])._replace(scheme="postgresql").geturl()
    reader = urlsplit(os.environ["AIRFLOW_CONN_SAMPLE_MESSAGES"])
    name, login = reader.path.lstrip("/"), sql.Identifier(str(reader.username))
    with psycopg.connect(owner, autocommit=True) as server:
        if not server.execute("SELECT FROM pg_roles WHERE rolname = %s", [reader.username]).rowcount:
            server.execute(sql.SQL("CREATE ROLE {} LOGIN PASSWORD {}").format(login, reader.password))
        if not server.execute("SELECT FROM pg_database WHERE datname = %s", [name]).rowcount:
            server.execute(sql.SQL("CREATE DATABASE {}").format(sql.Identifier(name)))
    with psycopg.connect(owner, dbname=name) as database:
        if not database.execute("SELECT FROM pg_tables WHERE tablename = 'messages'").rowcount:
            sample.load(database, "%s")
        database.execute(sql.SQL("GRANT SELECT ON messages, capacities TO {}").format(login))


def create_admin() -> None:
    """Create the admin, unless there is one. The password goes through standard input, where `ps` cannot show it."""
    person = ["--username", "admin", "--firstname", "Admin", "--lastname", "User", "--email", "admin@example.org"]
    typed = f"{os.environ['ADMIN_PASSWORD']}\n" * 2
    command = ["airflow", "users", "create", "--role", "Admin", *person]
    subprocess.run(command, input=typed, text=True, check=True, start_new_session=True)


if __name__ == "__main__":
    subprocess.run(["airflow", "db", "migrate"], check=True)
    create_admin()
    load_sample()
