"""Whatever a program could rely on in the release still holds. Additions pass."""

from ast import literal_eval

import pytest

from tests.release import facts, surface
from tests.release.releases import HERE, RELEASES
from tests.support.helpers import need_trainer


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


def lost(release, name, found):
    released = set((HERE / release / f"expected/{name}.txt").read_text().splitlines())
    assert released
    found = set(found)
    return sorted(fact for fact in released - found if not requires_less(fact, found))


def requires_less(released, found):
    """An argument that has become optional breaks no caller."""
    title, is_requirement, names = released.partition(" requires ")
    now = [
        fact.partition(" requires ")[2] for fact in found if is_requirement and fact.startswith(f"{title} requires ")
    ]
    return any(set(literal_eval(each)) <= set(literal_eval(names)) for each in now)


def test_names_arguments_and_defaults(release):
    assert lost(release, "python", surface.python(release)) == []


def test_flags_exit_codes_and_json(release, tmp_path):
    assert lost(release, "command", surface.command(release, tmp_path)) == []


@pytest.mark.slow
def test_the_trainer(release, tmp_path):
    need_trainer()
    assert lost(release, "training", surface.training(release, tmp_path)) == []


@pytest.mark.slow
def test_dag_ids_params_and_settings(release, airflow):
    assert lost(release, "dags", surface.dags(release, airflow)) == []


@pytest.mark.slow
def test_what_tasks_return_announce_and_publish(release, airflow, tmp_path):
    # Undocumented, and null in replace mode until snapshots had opt-outs and a ledger. They are now as in append mode.
    filled = ["bound returns.dataset", *(f"check returns.{key}" for key in ("dataset", "ledger_sha256", "ledger_uri"))]
    changed = [f"replace: {key} is NoneType" for key in filled] if release == "d51de4b" else []
    assert lost(release, "results", surface.results(airflow, tmp_path)) == changed


@pytest.mark.slow
def test_the_route(release, airflow):
    assert lost(release, "routes", surface.routes()) == []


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
