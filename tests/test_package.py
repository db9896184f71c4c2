"""The wheel, and the examples in the manual."""

import os
import subprocess
import sys
import zipfile

from helpers import ROOT

import torchtpa

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_wheel_trains_from_another_folder_with_its_presets(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert len(os.listdir(tmp_path / "site")) == 2  # the package and its metadata, no bare `agents`
    code = """
import sys, torchtpa.cli, torchtpa.training.resolve as resolve
assert resolve.PRESET_ROOT.parents[1].name == "site"
sys.exit(torchtpa.cli.main("train --env Pendulum-v1 --max-generations 1 --eval-episodes 1".split()))
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "mlp policy" in done.stdout, done.stderr


def test_every_public_name_loads():
    assert all(getattr(torchtpa, name).__name__ == name for name in torchtpa.__all__)
