"""Whatever a program could rely on in the release still holds. Additions pass."""

import re
from ast import literal_eval

import pytest

from tests.release import facts, surface
from tests.release.releases import HERE, RELEASES


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


def lost(name, found, releases=RELEASES):
    """The facts of these releases that no longer hold."""
    files = [HERE / release / f"expected/{name}.txt" for release in releases]
    released, found = {fact for file in files for fact in file.read_text().splitlines()}, set(found)
    assert released
    return sorted(fact for fact in released - found if not (requires_less(fact, found) or takes_more(fact, found)))


def requires_less(released, found):
    """An argument that has become optional breaks no caller."""
    title, is_requirement, names = released.partition(" requires ")
    now = [
        fact.partition(" requires ")[2] for fact in found if is_requirement and fact.startswith(f"{title} requires ")
    ]
    return any(set(literal_eval(each)) <= set(literal_eval(names)) for each in now)


def takes_more(released, found):
    """A Param that takes a further type breaks no caller."""
    title, is_type, types = released.partition(": type ")
    now = [fact.partition(": type ")[2] for fact in found if is_type and fact.startswith(f"{title}: type ")]
    return any(set(re.findall(r"\w+", types)) <= set(re.findall(r"\w+", each)) for each in now)


def test_names_arguments_and_defaults():
    assert lost("python", surface.python(RELEASES[-1])) == []


def test_flags_exit_codes_and_json(release, tmp_path):
    assert lost("command", surface.command(release, tmp_path), [release]) == []


@pytest.mark.slow
def test_the_trainer(release, trainer, tmp_path):
    assert lost("training", surface.training(release, tmp_path, trainer.python), [release]) == []


@pytest.mark.slow
def test_dag_ids_params_and_settings(airflow):
    assert lost("dags", surface.dags(RELEASES[-1], airflow)) == []


@pytest.mark.slow
def test_what_tasks_return_announce_and_publish(airflow, tmp_path):
    # Undocumented, and null in replace mode until snapshots had opt-outs and a ledger. They are now as in append mode.
    filled = ["bound returns.dataset", *(f"check returns.{key}" for key in ("dataset", "ledger_sha256", "ledger_uri"))]
    found = list(surface.results(airflow, tmp_path))
    assert lost("results", found, RELEASES[:1]) == [f"replace: {key} is NoneType" for key in filled]
    assert lost("results", found, RELEASES[1:]) == []


@pytest.mark.slow
def test_the_route(airflow):
    assert lost("routes", surface.routes()) == []


@pytest.mark.parametrize(
    ("now", "breaks"), [("['null', 'string', 'integer']", False), ("['string', 'integer']", True), ("string", True)]
)
def test_a_param_may_gain_a_type_and_never_lose_one(now, breaks):
    assert takes_more("d, Param p: type ['null', 'integer']", {f"d, Param p: type {now}"}) != breaks


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=1, new=0, *, c=2, other=3: None, False),
        (lambda a, b=1, *, c=2, new: None, True),
        (lambda a, new=0, b=1, *, c=2: None, True),
        (lambda a, b=0, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=1: None, True),
    ],
)
def test_facts_tell_an_addition_from_a_break(changed, breaks):
    released = set(facts.of_call("f", [lambda a, b=1, *, c=2: None]))
    assert bool(released - set(facts.of_call("f", [changed]))) == breaks
