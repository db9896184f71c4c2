"""Covariance models. A new one is a file in this folder and a line in `MODELS`."""

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchtpa.cmaes.covariances.base import Covariance

# By `covariance`, and then by `decomposition` where there is a choice. The classes are named and
# not imported, because `--help` lists the models and must not wait for torch.
MODELS: dict[str, str | dict[str, str]] = {
    "full": {"eigh": "full:FullCovariance", "cholesky": "full:CholeskyCovariance"},
    "low-rank": "low_rank:LowRankCovariance",
    "diagonal": "diagonal:DiagonalCovariance",
}
DECOMPOSITIONS = tuple(MODELS["full"])
# Beyond these sizes, a model takes longer to learn than most searches last. See docs/results.md.
LARGEST_AUTO_FULL, LARGEST_AUTO_LOW_RANK = 512, 10_000


def automatic_model(n: int) -> str:
    if n <= LARGEST_AUTO_FULL:
        return "full"
    return "low-rank" if n <= LARGEST_AUTO_LOW_RANK else "diagonal"


def find_model(covariance: str, decomposition: str) -> tuple[str, type["Covariance"]]:
    """Return the model's name in saved states, and its class."""
    entry, name = MODELS[covariance], covariance
    if isinstance(entry, dict):
        entry, name = entry[decomposition], f"{covariance} by {decomposition}"
    return name, pkgutil.resolve_name(f"{__name__}.{entry}")
