"""What is typed into a trigger form reaches the task as text, and is taken as it is or refused."""

import json

import pytest

from contribution_bounding.compat import HAS_APPROVALS, ParamValidationError
from tests.support.helpers import MARKER, PROJECT, manifests, table, write
from tests.support.pipeline import Attempt

pytestmark = pytest.mark.slow
RECORDS = table([f"{MARKER}{n}" for n in range(20)], text=["word"] * 20, label=[0, 1] * 10)
SCALE = "It is a share, not a percentage: 0.05 means 5%."


@pytest.fixture
def dataset(tmp_path, monkeypatch):
    monkeypatch.setenv("BOUNDING_INPUT", str(write(tmp_path / "in.parquet", RECORDS)))
    monkeypatch.setenv("BOUNDING_OUTPUT", str(tmp_path / "dataset"))
    Attempt(tmp_path, RECORDS, capacity=1).complete()
    return tmp_path / "dataset"


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def erase(airflow, dataset, users, share):
    (file := dataset.with_name("users.csv")).write_text("\n".join(["user_id", *RECORDS["owners"].to_pylist()[:users]]))
    conf = {"users": str(file), "delete": True, "max_share_withdrawn": share}
    return airflow.run(airflow.shipped("withdraw_from_dataset"), conf)


@pytest.mark.parametrize("share", ["5", "5%", "0,05", "-1", "nan", "None", ""])
def test_a_mistyped_share_never_turns_the_guard_off(airflow, dataset, share):
    before = files_in(dataset)
    run = erase(airflow, dataset, users=19, share=share)
    assert run.state == "failed"
    assert "max_share_withdrawn must be a number from 0 to 1." in run.message
    assert SCALE in run.message or share in ("None", "")
    assert 'Correct "Largest share to withdraw"' in run.message or share == ""
    assert files_in(dataset) == before


def test_a_typed_share_is_the_guard(airflow, dataset):
    assert "max_share_withdrawn" in erase(airflow, dataset, users=2, share="0.05").message
    assert erase(airflow, dataset, users=2, share=" .1 ").returned("withdraw")["records"] == 18


@pytest.mark.parametrize(
    ("dag_id", "conf", "refusal"),
    [
        ("train_with_dp", {"epsilon": "12"}, 'epsilon must be a number from 0.01 to 10. Correct "Epsilon"'),
        ("train_with_dp", {"epsilon": "0,5"}, 'with a decimal point, and no comma. Correct "Epsilon"'),
        ("train_with_dp", {"score_epsilon": "0"}, 'from 0.01 to 100. Correct "Epsilon for a score"'),
        ("bound_contributions", {"capacity": "65"}, 'capacity must be a number from 1 to 64. Correct "Capacity"'),
        ("bound_contributions", {"capacity": "0"}, 'capacity must be a number from 1 to 64. Correct "Capacity"'),
        ("bound_contributions", {"capacity": "2.5"}, 'capacity must be a whole number. Correct "Capacity"'),
        ("bound_contributions", {"max_rounds": "0"}, 'Correct "Round limit"'),
        ("bound_contributions", {"seed": "1,000"}, 'seed must be a whole number. Correct "Seed"'),
    ],
)
def test_a_number_past_its_limits_is_refused_at_once_and_changes_nothing(airflow, dataset, dag_id, conf, refusal):
    before = files_in(dataset)
    run = airflow.run(airflow.shipped(dag_id), conf)
    assert refusal in run.message
    assert [report.outcome for report in run.reports if report.message] == ["refused"]
    assert files_in(dataset) == before


def test_a_later_task_that_bounds_again_keeps_the_limit(airflow, dataset):
    run = airflow.run(airflow.shipped("bound_contributions"), {"capacity": "65"})
    run.clear_and_rerun("publish")
    assert run.states["publish"] == "failed"
    assert len(manifests(dataset)) == 1


def test_typed_numbers_are_taken_as_they_are(airflow, dataset, trainer, monkeypatch):
    airflow.run(airflow.shipped("bound_contributions"), {"capacity": "64", "seed": "-7", "max_rounds": "3"})
    options = manifests(dataset)[-1]["options"]
    assert {name: options[name] for name in ("capacity", "seed", "max_rounds")} == {
        "capacity": 64,
        "seed": -7,
        "max_rounds": 3,
    }
    monkeypatch.setenv("BOUNDING_TRAINING_PYTHON", str(trainer.python))
    airflow.run(airflow.shipped("train_with_dp"), {"epsilon": "0.5", "score_epsilon": ""})
    assert [json.loads(path.read_text())["epsilon"] for path in dataset.glob("privacy/*.json")] == [0.5]


@pytest.mark.parametrize("dag_id", sorted(path.stem for path in PROJECT.glob("dags/*.py")))
def test_no_field_is_one_that_changes_its_value_and_the_api_keeps_its_limits(airflow, dag_id):
    if dag_id == "publish_after_approval" and not HAS_APPROVALS:
        pytest.skip("Airflow has approvals from 3.1")
    params = airflow.shipped(dag_id).params
    for param in map(params.get_param, params):
        assert "maxLength" not in param.schema
        kinds = param.schema["type"]
        if "number" in kinds or "integer" in kinds:
            assert next(kind for kind in kinds if kind != "null") == "string"
            assert param.schema["examples"]
        for limit, step in (("minimum", -1), ("maximum", 1)):
            if limit in param.schema:
                with pytest.raises(ParamValidationError):
                    param.resolve(param.schema[limit] + step)
    if "name" in params:
        with pytest.raises(ParamValidationError):
            params.get_param("name").resolve("n" * 251)


def test_a_user_s_own_template_may_give_text_another_meaning(airflow, dataset):
    dag = airflow.load(
        f"""
from contribution_bounding.compat import DAG, Param  # for any version of Airflow
from contribution_bounding.operators import ContributionBoundingOperator

with DAG("own", schedule=None, params={{"b": Param(1, type=["string", "integer"], maximum=9)}}):
    ContributionBoundingOperator(
        task_id="bound",
        source="{dataset.with_name("in.parquet")}",
        destination="{dataset}-bounded",
        capacity="{{{{ 3 if params.b == 'usual' else params.b }}}}",
    )
"""
    )
    assert airflow.run(dag, {"b": "usual"}).state == "success"


def test_a_form_that_changes_how_owners_are_read_is_strict_and_known_users_are_a_setting(airflow, dataset, monkeypatch):
    write(dataset.with_name("in.parquet"), table([f"u{n}@x.org" for n in range(20)]))
    run = airflow.run(airflow.shipped("bound_contributions"), {"owner_separator": "."})
    assert "seems to cut mail addresses apart" in run.message
    (known := dataset.with_name("known.csv")).write_text("user_id\nu1@x.org\n")
    monkeypatch.setenv("BOUNDING_KNOWN_USERS", str(known))
    assert airflow.run(airflow.shipped("bound_contributions")).state == "success"
    assert [manifest["records"] for manifest in manifests(dataset)] == [20, 1]
