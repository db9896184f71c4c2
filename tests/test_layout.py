"""Imports point one way, as docs/architecture.md draws them."""

import ast
import subprocess
import sys

import pytest
from helpers import ROOT

PACKAGE = ROOT / "torchtpa"
MAY_IMPORT = {
    "cmaes": set(),
    "optimize": {"cmaes"},
    "policies": set(),
    "tasks": {"policies"},
    "rollouts": {"tasks", "policies"},
    "workers": {"rollouts"},
    "backends": {"workers", "rollouts", "tasks", "policies"},
    "settings": {"backends", "policies", "cmaes"},
    "runs": {"settings", "rollouts", "tasks", "policies", "cmaes"},
    "training": {
        "runs",
        "settings",
        "backends",
        "workers",
        "rollouts",
        "tasks",
        "policies",
        "cmaes",
    },
    "cli": {"training", "runs", "settings", "rollouts", "policies", "cmaes"},
}
READ_SETTINGS = {
    "api.py",
    "setup.py",
    "assembly.py",
    "planning.py",
    "describing.py",
    "many.py",
}  # of training/


def folders_imported_by(file):
    names = set()
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return {name.split(".")[1] for name in names if name.startswith("torchtpa.")} & set(MAY_IMPORT)


def test_every_folder_has_its_place_and_none_imports_a_later_one():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)
    order = list(MAY_IMPORT)
    assert all(MAY_IMPORT[name] <= set(order[:at]) for at, name in enumerate(order))


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_those_below_it(folder):
    for file in (PACKAGE / folder).rglob("*.py"):
        assert folders_imported_by(file) <= MAY_IMPORT[folder] | {folder}, file


def test_the_shared_helpers_import_no_folder():
    assert not [file for file in PACKAGE.glob("[!_]*.py") if folders_imported_by(file)]


def test_training_reads_its_settings_only_at_the_top():
    files = (PACKAGE / "training").rglob("*.py")
    assert {file.name for file in files if "settings" in folders_imported_by(file)} <= READ_SETTINGS


def test_help_does_not_wait_for_torch():
    code = "import sys, torchtpa.cli; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
