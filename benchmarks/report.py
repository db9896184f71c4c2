"""Regenerate every table and plot of the manual from the result files in docs/results.

A table stands between `<!-- table: NAME -->` and `<!-- end -->`, and comes from the function NAME
in `tables` or `policy_tables`.
"""

import re

import figures
import policy_tables
import tables
from measuring import DOCS, read_rows, select

BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
# Any other table comes from the result file of its own name.
FILES = {
    "coco": ("bbob", "bbob-mixint", "bbob-constrained"),
    "surrogate": ("bbob-surrogate",),
    "noisy_claims": ("claims",),
    "machine": (),
    "tasks": (),  # It has a column for its commits.
}


def commits_of(table: str) -> str:
    """Say which commits a table's rows come from. A peer's own rows do not depend on ours."""
    rows = [row for name in FILES.get(table, (table,)) for row in read_rows(name)]
    commits = dict.fromkeys(row["commit"] for row in select(rows, solver="torchtpa") or rows)
    return f"\n<sub>Measured at {', '.join(commits)}.</sub>\n" if commits else ""


def with_fresh_tables(page: str) -> str:
    def fill(block: re.Match[str]) -> str:
        header, *rows = (vars(tables) | vars(policy_tables))[block[2]]()
        lines = ["| " + " | ".join(map(str, row)) + " |\n" for row in (header, *rows)]
        lines.insert(1, "|---" * len(header) + "|\n")
        return block[1] + "".join(lines) + commits_of(block[2]) + block[3]

    return BLOCK.sub(fill, page)


if __name__ == "__main__":
    for path in DOCS.rglob("*.md"):
        path.write_text(with_fresh_tables(path.read_text("utf-8")), "utf-8")
    for draw in figures.ALL:
        draw().savefig(DOCS / "images" / f"{draw.__name__}.png", dpi=80)
