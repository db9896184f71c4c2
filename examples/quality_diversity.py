"""Drive pyribs' CMA-MAE with torchtpa's `CMAES`, beside pyribs' own. Needs `pip install ribs`.

CMA-MAE fills an archive with good solutions that differ in some measures. The task is a planar arm:
its objective is evenly bent joints, and its measures are where its tip lies.
"""

import argparse
from typing import Any

import numpy as np
from ribs.archives import GridArchive
from ribs.emitters import EvolutionStrategyEmitter
from ribs.emitters.opt import EvolutionStrategyBase
from ribs.schedulers import Scheduler

import torchtpa

JOINTS, EMITTERS, BATCH, ITERATIONS = 20, 5, 20, 400


class Adapter(EvolutionStrategyBase):
    """pyribs ranks the candidates itself, so their ranks are told as their values."""

    def __init__(self, sigma0: float, batch_size: int, seed: Any, **unused: Any) -> None:
        self.sigma, self.batch_size, self.seeds = sigma0, batch_size, np.random.default_rng(seed)

    def reset(self, x0: np.ndarray) -> None:
        seed = int(self.seeds.integers(2**31))
        self.es = torchtpa.CMAES(
            x0, self.sigma, popsize=self.batch_size, step_size="tpa-rank", seed=seed
        )

    def ask(self, batch_size: int | None = None) -> np.ndarray:
        return self.es.ask().numpy()

    def tell(self, ranking_indices: np.ndarray, ranking_values: Any, num_parents: int) -> None:
        self.es.tell(np.argsort(ranking_indices))

    def check_stop(self, ranking_values: Any) -> bool:
        return self.es.sigma < 1e-8


def archive_score(strategy: Any, seed: int) -> float:
    """Return the sum of the objectives in the final archive."""
    grid = {"solution_dim": JOINTS, "dims": (50, 50), "ranges": [(-1, 1)] * 2, "seed": seed}
    archive, best = GridArchive(**grid, learning_rate=0.01, threshold_min=0), GridArchive(**grid)
    options = {"x0": np.zeros(JOINTS), "sigma0": 0.2, "ranker": "imp", "batch_size": BATCH}
    options |= {"selection_rule": "mu", "restart_rule": "basic", "es": strategy}
    emitters = [
        EvolutionStrategyEmitter(archive, **options, seed=EMITTERS * seed + k)
        for k in range(EMITTERS)
    ]
    scheduler = Scheduler(archive, emitters, result_archive=best)
    for _ in range(ITERATIONS):
        angles = scheduler.ask()
        headings = angles.cumsum(1)
        tips = np.stack([np.cos(headings).mean(1), np.sin(headings).mean(1)], 1)
        scheduler.tell(1 - angles.std(1), tips)
    return float(best.stats.qd_score)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[0, 1, 2])
    for seed in parser.parse_args().seeds:
        ours, theirs = archive_score(Adapter, seed), archive_score("cma_es", seed)
        print(f"seed {seed}: {ours:,.0f} with torchtpa, and {theirs:,.0f} with pyribs' own CMA-ES")
