"""What the benchmarks share: fair timing, and result files that let a long one resume."""

import argparse
import contextlib
import json
import os
import platform
import re
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import as_completed
from importlib import metadata
from pathlib import Path
from typing import Any

from torchtpa.parallel.executor import ProcessExecutor

# Before NumPy and torch load, which is why each benchmark imports this module first.
for _variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_variable] = "1"

DOCS = Path(__file__).resolve().parents[1] / "docs"
RESULTS = DOCS / "results"
PACKAGES = ("torch", "gymnasium", "cma", "cmaes", "evotorch", "sb3-contrib", "ray")
COCO_BUDGETS = (10, 30, 100, 300, 1000, 2000)  # evaluations for each dimension
SURROGATE_BUDGETS = (20, 50, 100, 200)
# A copy of a commit that is no repository can be told which one it is.
COMMIT = os.environ.get("TORCHTPA_COMMIT") or subprocess.getoutput(
    "git rev-parse --short HEAD 2>/dev/null || echo unknown"
)
Row = dict[str, Any]


def in_turns(contenders: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, list[float]]:
    """Measure the contenders in turns, so that a busy spell slows them all alike."""
    measured: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, measure in contenders.items():
            measured[name].append(measure())
    return measured


def in_fresh_process(code: str, *arguments: object) -> list[float]:
    """Return the numbers that `code` prints. A shell forks it, to give it its own peak memory."""
    command = ["sh", "-c", '"$@"; exit $?', "sh", sys.executable, "-c", code, *map(str, arguments)]
    return [float(word) for word in subprocess.check_output(command).split()]


def read_rows(name: str) -> list[Row]:
    file = RESULTS / f"{name}.jsonl"
    return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []


def select(rows: Iterable[Row], /, **wanted: Any) -> list[Row]:
    return [row for row in rows if wanted.items() <= row.items()]


def write_rows(name: str, rows: Iterable[Row], mode: str = "w") -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    lines = [
        json.dumps(_rounded(row) | {"commit": COMMIT}, separators=(",", ":")) + "\n" for row in rows
    ]
    with (RESULTS / f"{name}.jsonl").open(mode) as file:
        file.writelines(lines)


def run_timings(
    description: str | None,
    parts: Mapping[str, Callable[[], Iterable[Row]]],
    default: Iterable[str],
) -> None:
    """Run the parts that the command line names. Each replaces its own result file."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    for name in parser.parse_args().parts or default:
        if name not in parts:
            parser.error(f"{name} is not one of {', '.join(parts)}")
        rows = []
        for row in parts[name]():
            print(name, _rounded(row), flush=True)
            rows.append(row)
        write_rows(name, rows)
    write_rows("machine", [_machine()])


def run_jobs(name: str, jobs: Iterable[Row], work: Callable[..., Row], processes: int) -> None:
    """Run `work(**job)` for each job that has no row yet. Delete the file to start afresh."""
    done = read_rows(name)
    waiting = [job for job in jobs if not select(done, **job)]
    print(f"{name}: {len(waiting)} to run, {len(done)} on file", flush=True)
    with ProcessExecutor(processes) as pool:
        futures = {pool.submit(work, **job): job for job in waiting}
        for future in as_completed(futures):
            write_rows(name, [futures[future] | future.result()], "a")
            print(futures[future], flush=True)


def jobs_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--processes", type=int, default=os.cpu_count(), help="jobs at a time")
    return parser


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _machine() -> Row:
    machine: Row = {"cpu": platform.processor(), "cores": os.cpu_count()}
    with contextlib.suppress(OSError, IndexError):
        machine["cpu"] = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return machine | {"versions": {name: metadata.version(name) for name in PACKAGES}}
