"""The wheel, and the examples in the manual."""

import doctest
import inspect
import os
import re
import shlex
import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT

import torchtpa
from torchtpa.cli import main
from torchtpa.settings.schema import FIELDS, flag
from torchtpa.training import api, imitation

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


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
import sys, torchtpa.cli, torchtpa.settings.layers as layers
assert layers.PRESET_ROOT.parents[1].name == "site"
sys.exit(torchtpa.cli.main("train --env Pendulum-v1 --max-generations 1 --eval-episodes 1".split()))
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "budget of 2,000,000 steps" in done.stdout, done.stderr


def test_the_reference_is_current_and_whole(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    import write_reference

    page = write_reference.FILE.read_text("utf-8")
    assert page == write_reference.source(), "run `make generated`"
    assert all(f"### `{name}`" in page for name in torchtpa.__all__)
    assert all(f"| `{flag(name)}" in page for name in FIELDS)


def test_every_public_name_loads():
    assert all(getattr(torchtpa, name).__name__ == name for name in torchtpa.__all__)


@pytest.mark.parametrize("name", torchtpa.__all__)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    text = getattr(torchtpa, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried and not failed


def test_help_shows_real_defaults():
    shown = inspect.signature(torchtpa.train).parameters
    assert ... not in [parameter.default for parameter in shown.values()]
    assert (shown["seed"].default, shown["fitness"].default) == (0, "auto")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```python|\ntorchtpa ", page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
@pytest.mark.filterwarnings("ignore")
def test_the_examples_in_the_manual_run(page, tmp_path, monkeypatch):
    """In order, with budgets cut short. A block whose first line is `# name.ext` is that file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    for folder in ("agents", "envs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.setattr(imitation, "EVALUATIONS", 100)
    run, brief = api.run, {"max_generations": 2, "eval_episodes": 2, "workers": 1}
    monkeypatch.setattr(
        api,
        "run",
        lambda keywords, default_workers, callback=None: run(keywords | brief, None, callback),
    )
    names = {"__name__": "example"}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if file := re.match(r"# (\w+\.(py|toml))\n", text):
            (tmp_path / file[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            for words in (shlex.split(line, comments=True) for line in text.splitlines()):
                if words[:1] == ["torchtpa"] and "--ray" not in words:  # Ray has a test of its own
                    assert main(words[1:]) == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_match_the_result_files(page, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from report import with_fresh_tables

    text = page.read_text("utf-8")
    assert with_fresh_tables(text) == text, "run `make report`"
    for path, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
