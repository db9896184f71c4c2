"""How numbers are written in the manual's tables."""

from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

from measuring import Row

Table = Iterator[Sequence[Any]]


def number(value: float) -> str:
    return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}").replace("-", "−")


def times(ratio: float) -> str:
    return f"{number(ratio)}×"


def span(values: Sequence[float]) -> str:
    return f"{number(min(values))} to {number(max(values))}"


def with_range(values: Sequence[float]) -> str:
    """Give the median and the range, or nothing if there are no values."""
    return f"{number(median(values))} ({span(values)})" if values else ""


def column(rows: list[Row], key: str) -> list[float]:
    return [row[key] for row in rows]


def middle(rows: list[Row], key: str = "return") -> float:
    return median(row[key] for row in rows)
