"""The settings are declared once, and everything else follows."""

import re

import pytest

from contribution_bounding import BoundingError
from contribution_bounding.settings import SETTINGS, is_set, setting
from tests.support.helpers import PROJECT


def test_every_setting_is_read_somewhere():
    code = "".join(path.read_text() for path in [*PROJECT.glob("dags/*.py"), *PROJECT.glob("plugins/**/machine.py")])
    assert set(re.findall(r'"([A-Z_]+)"', code)) >= SETTINGS.keys()


def test_a_value_has_its_declared_type_and_a_mistake_is_named(monkeypatch):
    assert setting("MAX_CAPACITY") == 64
    assert not is_set("MAX_CAPACITY")
    monkeypatch.setenv("BOUNDING_MAX_CAPACITY", "8")
    assert setting("MAX_CAPACITY") == 8
    monkeypatch.setenv("BOUNDING_MAX_CAPACITY", "many")
    with pytest.raises(BoundingError, match="BOUNDING_MAX_CAPACITY must be a whole number"):
        setting("MAX_CAPACITY")
    with pytest.raises(TypeError, match="Did you mean 'CAPACITIES'"):
        setting("CAPACITES")


@pytest.mark.slow
def test_airflow_s_configuration_lists_every_setting_and_reaches_the_dag(airflow, monkeypatch):
    from airflow.providers_manager import ProvidersManager

    declared = dict(ProvidersManager().provider_configs)["airflow-provider-contribution-bounding"]
    assert list(declared["contribution_bounding"]["options"]) == [name.lower() for name in SETTINGS]
    monkeypatch.setenv("AIRFLOW__CONTRIBUTION_BOUNDING__CAPACITY", "7")
    assert airflow.shipped("bound_contributions").params["capacity"] == 7
    monkeypatch.setenv("BOUNDING_CAPACITY", "5")
    assert airflow.shipped("bound_contributions").params["capacity"] == 5


@pytest.mark.parametrize("prefix", ["BOUNDING_", "AIRFLOW__CONTRIBUTION_BOUNDING__"])
def test_a_misspelt_file_of_opt_outs_is_refused_and_an_unrelated_name_is_not(monkeypatch, prefix):
    monkeypatch.setenv(f"{prefix}CAPACITY", "2")
    monkeypatch.setenv(f"{prefix}TEAM", "search")
    assert setting("CAPACITIES") is None
    monkeypatch.setenv(f"{prefix}CAPACITES", "/data/capacities.csv")
    with pytest.raises(BoundingError, match="no setting CAPACITES, and CAPACITIES is not set"):
        setting("CAPACITIES")


def test_a_misspelling_in_airflow_s_configuration_file_is_refused():
    from contribution_bounding.compat import conf

    conf.read_string("[contribution_bounding]\naliasses = /data/aliases.csv")
    try:
        with pytest.raises(BoundingError, match="no setting ALIASSES"):
            setting("ALIASES")
    finally:
        conf.remove_option("contribution_bounding", "aliasses")
