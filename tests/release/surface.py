"""The public surface, seen from outside. It runs unchanged on the release and on every later commit."""

import json
import os
import re
import shutil
import subprocess
from contextlib import chdir
from importlib.metadata import entry_points
from unittest import mock

from tests.release import facts, stories
from tests.release.releases import HERE, RELEASES
from tests.support.helpers import PROJECT, manifests, write

DAG_IDS = ("bound_contributions", "train_with_dp", "reuse_bounding_operator")
COMMANDS = {
    "bound": "bound in.parquet --output out.parquet --capacity 2 --order optimal",
    "bound at random": "bound in.parquet --output out.csv --capacity 2",
    "a good check": "check out.parquet --capacity 2",
    "a failed check": "check in.parquet --capacity 2",
    "a version": "check append",
    "an altered version": "check altered",
    "sweep": "sweep in.parquet --capacity 1,2 --by label",
    "versions": "versions append",
    "bad input": "bound absent.csv --output out.csv --capacity 2",
    "a bad flag": "bound --absent",
}
# What each later release added.
MORE_DAG_IDS = {"c05e9bb": ("withdraw_from_dataset",), "2d15830": ("four_steps", "publish_after_approval")}
MORE_COMMANDS = {
    "c05e9bb": {
        "inspect": "inspect in.parquet --show-ids",
        "lookup": "lookup append --users users.csv",
        "withdraw": "withdraw append --users users.csv",
        "readmit": "readmit append --users users.csv",
        "prune": "prune append --withdrawn --yes",
    },
    "2d15830": {
        "advice": "sweep in.parquet --capacity 1,2 --epsilon 3",
        "erasure": "withdraw append --users others.csv --delete --staging staging",
        "lookup after an erasure": "lookup append --users others.csv",
    },
}


def up_to(release):
    return RELEASES[: RELEASES.index(release) + 1]


def python(release):
    import contribution_bounding.operators

    if "2d15830" in up_to(release):
        from contribution_bounding import settings

        yield from facts.of_module(settings)
        yield from (f"the setting {name} has the default {item.default!r}" for name, item in settings.SETTINGS.items())
    if "c05e9bb" in up_to(release):
        from contribution_bounding import compat

        yield from (f"compat has {name}" for name in compat.__all__ if getattr(compat, name))
    yield from facts.of_module(contribution_bounding)
    yield from facts.of_module(contribution_bounding.operators)
    yield from facts.of_json("bound().summary", contribution_bounding.bound(stories.mail(0, 60), 2).summary)


def command(release, folder):
    main = entry_points(group="console_scripts")["contribution-bounding"].load()
    write(folder / "in.parquet", stories.mail(0, 60))
    for name in ("append", "altered"):
        shutil.copytree(HERE / release / "datasets/append", folder / name)
    for file in folder.glob("altered/versions/*/*"):
        file.write_bytes(b"")
    (folder / "users.csv").write_text("user_id\nuser0\n")
    (folder / "others.csv").write_text("user_id\nuser1\nstranger\n")
    lines = COMMANDS | {name: line for each in up_to(release) for name, line in MORE_COMMANDS.get(each, {}).items()}
    with chdir(folder):
        return [*facts.of_command(main), *facts.of_calls("contribution-bounding", main, lines)]


def training(release, folder, python):
    shutil.copytree(HERE / release / "datasets/spent", folder / "spent")
    environment = os.environ | {"PYTHONPATH": f"{PROJECT}{os.pathsep}{os.environ.get('PYTHONPATH', '')}"}
    program = [python, "-m", "tests.release.training_surface", release]
    return json.loads(subprocess.check_output(program, cwd=folder, env=environment))


def dags(release, airflow, checkout=PROJECT):
    for dag_id in (*DAG_IDS, *(dag_id for each in up_to(release) for dag_id in MORE_DAG_IDS.get(each, ()))):
        for settings in ({}, {"BOUNDING_INPUT": "in.parquet"}):
            with (
                mock.patch.dict(os.environ, settings),
                mock.patch.object(os.environ, "get", wraps=os.environ.get) as get,
            ):
                dag = airflow.shipped(dag_id, checkout)
            asked = {call.args[0] for call in get.call_args_list}
            yield from (f"{dag_id} reads {name}" for name in asked if name.startswith("BOUNDING_"))
        yield from (f"{dag.dag_id} has the task {task_id}" for task_id in dag.task_ids)
        for name in dag.params:
            param = dag.params.get_param(name)
            yield f"{dag.dag_id}, Param {name}: default {param.value!r}"
            yield from (f"{dag.dag_id}, Param {name}: may be {choice}" for choice in param.schema.get("enum", ()))
            for key in param.schema.keys() & {"type", "minimum", "maximum", "format"}:
                yield f"{dag.dag_id}, Param {name}: {key} {param.schema[key]}"


def results(airflow, folder):
    """What each task returns, the Asset's event and the manifest."""
    for mode in ("replace", "append"):
        run = stories.publish(airflow, folder / mode, mode=mode, last=60, day=1, opt_outs={"user3": 0})
        for step in ("extract", "bound", "check", "publish"):
            yield from facts.of_json(f"{mode}: {step} returns", run.returned(step))
        yield from facts.of_json(f"{mode}: event", run.events[0][1])
        yield from facts.of_json(f"{mode}: manifest", manifests(folder / mode)[0])


def routes():
    from fastapi import FastAPI
    from fastapi.testclient import TestClient

    plugin, server = entry_points(group="airflow.plugins")["contribution_bounding"].load(), FastAPI()
    for mounted in plugin.fastapi_apps:
        server.mount(mounted["url_prefix"], mounted["app"])
    for view in plugin.external_views:
        yield f"the tab {view['name']} on {view['destination']} at {view['url_route']} shows {view['href']}"
        status = TestClient(server).get(re.sub("[{}]", "", view["href"])).status_code
        yield f"{view['href']} without a login gives {status}"
