"""Plot return and sigma against steps, with a median and band over runs that differ in seed."""

import argparse
from pathlib import Path

from torchtpa.text import printable


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs", nargs="+", type=Path, metavar="RUN", help="run folders, or folders of them"
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="a .png, .svg or .pdf (default: plot.png, in the run folder if there is one run)",
    )


def run(runs: list[Path], out: Path | None) -> None:
    from torchtpa.runs.curves import find_runs, plot_runs

    folders = find_runs(runs)
    out = out or (folders[0] if len(folders) == 1 else Path()) / "plot.png"
    plot_runs(folders, out)
    print(f"Wrote {printable(out)}")
