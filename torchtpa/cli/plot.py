"""Plot return and sigma against steps, with a median and band over runs that differ in seed."""

import argparse
from pathlib import Path

from torchtpa.utils.errors import InputError
from torchtpa.utils.text import printable


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs",
        nargs="+",
        type=Path,
        metavar="RUN",
        help="run folders, folders of them, or a search's logdir",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="a .png, .svg or .pdf (default: plot.png, in the run folder if there is one run)",
    )


def run(runs: list[Path], out: Path | None) -> None:
    from torchtpa.optimize.plot import draw
    from torchtpa.runs.plots import find_logs, plot_runs
    from torchtpa.utils import figures
    from torchtpa.utils.recorder import SEARCH_FILE, as_columns, read_rows

    trained, searched = find_logs(runs)
    folders = trained or searched
    out = out or (folders[0] if len(folders) == 1 else Path()) / "plot.png"
    if trained:
        plot_runs(trained, out)
    elif len(searched) == 1:
        columns = as_columns(read_rows(searched[0] / SEARCH_FILE, "evaluations"), ["evaluations"])
        figures.write(draw(figures.curves_in(columns, "evaluations", columns), {}), out)
    else:
        raise InputError(f"A plot shows one search, so name one, such as {searched[0]}.")
    print(f"Wrote {printable(out)}")
