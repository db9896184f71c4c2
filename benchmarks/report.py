"""Regenerate every table and plot of the manual from the result files in docs/results.

A table stands between `<!-- table: NAME -->` and `<!-- end -->`, and comes from `tables.NAME()`.
"""

import re

import figures
import tables
from measuring import DOCS

BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def with_fresh_tables(page: str) -> str:
    def fill(block: re.Match[str]) -> str:
        header, *rows = getattr(tables, block[2])()
        lines = ["| " + " | ".join(map(str, row)) + " |\n" for row in (header, *rows)]
        return block[1] + lines[0] + "|---" * len(header) + "|\n" + "".join(lines[1:]) + block[3]

    return BLOCK.sub(fill, page)


if __name__ == "__main__":
    for path in DOCS.rglob("*.md"):
        path.write_text(with_fresh_tables(path.read_text("utf-8")), "utf-8")
    for draw in figures.ALL:
        draw().savefig(DOCS / "images" / f"{draw.__name__}.png", dpi=80)
