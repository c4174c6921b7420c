import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support.helpers import PROJECT


@pytest.mark.slow
@pytest.mark.parametrize("form", ["installed", "mounted", "both"])
@pytest.mark.system
def test_the_plugin_loads_once_with_no_error_and_nothing_heavy(tmp_path, form):
    environment = os.environ | {"AIRFLOW__CORE__PLUGINS_FOLDER": str(tmp_path / "plugins")}
    if form != "installed":
        shutil.copytree(PROJECT / "plugins", tmp_path / "plugins", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "packages").mkdir()  # everything that is installed, except this package
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if "contribution_bounding" not in package.name:
            (tmp_path / "packages" / package.name).symlink_to(package)
    program = f"""
import sys, warnings
if {form == "mounted"}:
    sys.path.append({str(tmp_path / "packages")!r})
from airflow import plugins_manager, settings
settings.prepare_syspath_for_config_and_plugins()
warnings.filterwarnings("error", module="contribution_bounding")
names = [plugin["name"] for plugin in plugins_manager.get_plugin_info()]
import contribution_bounding.operators as operators
heavy = {{"numba", "pandas", "pyspark", "great_expectations"}} & set(sys.modules)
is_mounted = {str(tmp_path)!r} in operators.__file__
print(names.count("contribution_bounding"), plugins_manager.get_import_errors(), heavy, is_mounted)
"""
    output = subprocess.check_output(
        [sys.executable, "-Sc" if form == "mounted" else "-c", program], env=environment, text=True, cwd=tmp_path
    )
    assert output.splitlines()[-1] == f"1 {{}} set() {form == 'mounted'}"
