"""Imports point one way, as docs/architecture.md draws them."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest
from helpers import ROOT

PACKAGE = ROOT / "torchtpa"
FOLDERS = sorted(file.parent.name for file in PACKAGE.glob("*/__init__.py"))


def drawn_arrows():
    """Each folder with those that its arrows lead to, directly or not."""
    drawing = re.search(
        r"```text\n(.*?)```", (ROOT / "docs/architecture.md").read_text("utf-8"), re.S
    )
    below = {}
    for chain in (line.split(" → ") for line in drawing[1].splitlines()):
        for at, folder in enumerate(chain):
            below.setdefault(folder, set()).update(chain[at + 1 :])
    for _ in below:
        below = {name: to.union(*(below[other] for other in to)) for name, to in below.items()}
    return below


def folders_imported_by(file):
    names = set()
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return {name.split(".")[1] for name in names if name.startswith("torchtpa.")} & set(FOLDERS)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_what_the_manual_draws_below_it(folder):
    below = drawn_arrows()[folder]
    assert folder not in below
    for file in (PACKAGE / folder).rglob("*.py"):
        assert folders_imported_by(file) <= below | {folder}, file


def modules_imported_by(file):
    """The modules of the package that a file imports anywhere, even inside a function."""
    names = set()
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return names


def test_no_modules_import_each_other_in_a_circle():
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in PACKAGE.rglob("*.py")
    }
    del files["torchtpa"]  # It imports its public names only when they are asked for.
    graph = {
        name: modules_imported_by(file) & files.keys() - {name} for name, file in files.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)


def test_only_its_own_folder_reads_the_private_fields_of_cmaes():
    outside = [file for file in PACKAGE.rglob("*.py") if "cmaes" not in file.parts]
    assert not [file for file in outside if re.search(r"\bes\._", file.read_text("utf-8"))]


def test_every_warning_goes_through_the_function_that_gives_it_our_category():
    files = [file for file in PACKAGE.rglob("*.py") if "warnings.warn(" in file.read_text("utf-8")]
    assert [file.name for file in files] == ["errors.py"]


def test_the_files_that_the_manual_names_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", page)
    assert len(paths) > 20
    assert not [p for p in paths if not (PACKAGE / p).exists() and not (ROOT / p).exists()]


def test_one_file_knows_of_earlier_formats():
    files = PACKAGE.rglob("*.py")
    knowing = {file.name for file in files if "format_version" in file.read_text("utf-8")}
    assert knowing == {"compat.py", "storage.py"}  # which writes today's


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [("import torchtpa.cli", "torch"), ("from torchtpa import minimize", "gymnasium")],
)
def test_nothing_waits_for_an_import_that_it_does_not_need(code, unwanted):
    code = f"import sys; {code}; sys.exit({unwanted!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_the_files_that_the_algorithms_page_names_exist():
    page = (ROOT / "docs/algorithm.md").read_text("utf-8")
    paths = re.findall(r"`([\w/]+\.py)`", page)
    assert len(paths) > 20
    assert not [path for path in paths if not any(PACKAGE.rglob(path))]
