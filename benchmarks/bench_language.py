"""Tune distilgpt2 for a reward on its text, beside MeZO, plain rank one, and backpropagation.

It downloads the model from Hugging Face. `learning` gives torchtpa a number of evaluations, and
each peer as many seconds as those took. `cost` times an evaluation, on one process and on two.
"""

import measuring  # isort: skip

import contextlib
import os
import random
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from language_tasks import TASKS, Writer
from measuring import Row
from torch import distributed

import torchtpa
from torchtpa.layerwise import blocks, groups
from torchtpa.parallel.executor import ProcessExecutor

PROMPTS, GROUP = 32, 4  # in an evaluation, and of the samples that backpropagation compares
OURS, SEEDS, TUNING_SEED, TUNING_SHARE = "torchtpa", (1, 2, 3), 100, 0.35
TIMED_EVALUATIONS = 60


def some_prompts(writer: Writer, count: int = PROMPTS) -> list[str]:
    return random.choices(writer.task.training, k=count)


def layerwise(writer: Writer, **options: Any) -> torchtpa.Result:
    def rewards(model: torch.nn.Module) -> torch.Tensor:
        return writer.rewards(some_prompts(writer))

    return torchtpa.optimize_module(writer.model, rewards, maximize=True, **options)


def rank_one(writer: Writer, seconds: float, rate: float) -> None:
    """Mutate each sequence by rank one, as EGGROLL does: no whitening, and a fixed σ and rate."""

    def unwhitened(layer: blocks.Layer, rows: torch.Tensor, ridge: float, power: float = 1) -> Any:
        return layer.whitening.apply(rows, blocks.UNWHITENED, power)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(blocks.Layer, "whitened", unwhitened))
        stack.enter_context(mock.patch.object(blocks, "COMMON", 0.0))
        stack.enter_context(mock.patch.multiple(groups, FIRST_SIGMA=0.05, FIRST_RATE=rate))
        stack.enter_context(mock.patch.multiple(groups.Group, _probe_pairs=0, _plain_passes=0))
        layerwise(writer, max_seconds=seconds, seed=random.getrandbits(32))


@torch.no_grad()
def mezo(writer: Writer, seconds: float, rate: float, sigma: float = 0.003) -> None:
    """Mutate all weights in place by one mirrored pair, whose noise is made again from a seed."""
    tuned, end = [p for p in writer.model.parameters() if p.requires_grad], _after(seconds)

    def move(seed: int, distance: float) -> None:
        generator = torch.Generator().manual_seed(seed)
        for p in tuned:
            p.add_(torch.randn(p.shape, generator=generator), alpha=distance)

    while time.monotonic() < end:
        seed, prompts, means = random.getrandbits(32), some_prompts(writer), []
        for distance in (sigma, -2 * sigma):
            move(seed, distance)
            means.append(float(writer.rewards(prompts).mean()))
        move(seed, sigma + rate * (means[0] - means[1]) / (2 * sigma))


def backpropagation(writer: Writer, seconds: float, rate: float) -> None:
    """Raise the likelihood of the samples that earn more than others after the same prompt."""
    tuned, end = [p for p in writer.model.parameters() if p.requires_grad], _after(seconds)
    adam, new = torch.optim.Adam(tuned, rate, fused=True), writer.task.tokens
    while time.monotonic() < end:
        prompts = [p for p in some_prompts(writer, PROMPTS // GROUP) for _ in range(GROUP)]
        written = writer.write(prompts, samples=True)
        rewards = writer.judge(prompts, written).view(-1, GROUP)
        leads = (rewards - rewards.mean(1, True)) / (rewards.std(1, keepdim=True) + 1e-4)
        logits = writer.model(written[:, :-1], logits_to_keep=new).logits
        likelihoods = logits.log_softmax(2).gather(2, written[:, -new:, None]).sum((1, 2))
        adam.zero_grad()
        (-leads.flatten() * likelihoods).mean().backward()
        adam.step()


PEERS: dict[str, tuple[Callable[[Writer, float, float], None], tuple[float, ...]]] = {
    "MeZO": (mezo, (1e-5, 4e-5, 1.6e-4, 6.4e-4)),
    "rank one": (rank_one, (0.008, 0.02, 0.05)),
    "backpropagation": (backpropagation, (3e-5, 1e-4, 3e-4)),
}


def _after(seconds: float) -> float:
    return time.monotonic() + seconds


def _peak_bytes() -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def opened(task: str, seed: int, dtype: str = "float32") -> Writer:
    """Return a writer, and count the peak memory from its inference on. This needs Linux."""
    torch.manual_seed(seed)
    random.seed(seed)
    writer = Writer(TASKS[task], getattr(torch, dtype))
    for parameter in writer.model.parameters():  # Until now they are only mapped from their file.
        parameter.data = parameter.data.clone()
    Path("/proc/self/clear_refs").write_text("5")
    for _ in range(3):
        writer.rewards(some_prompts(writer))
    return writer


def tuned(task: str, dtype: str, solver: str, seed: int, seconds: float, rate: float) -> Row:
    writer = opened(task, seed, dtype)
    size = sum(p.nbytes for p in writer.model.parameters() if p.requires_grad)
    test = [writer.task.test[at : at + PROMPTS] for at in range(0, len(writer.task.test), PROMPTS)]

    def score() -> float:
        return float(torch.cat(list(map(writer.rewards, test))).mean())

    before, memory, began = score(), _peak_bytes(), time.monotonic()
    if solver == OURS:
        layerwise(writer, max_evals=writer.task.evaluations, seed=seed)
    else:
        PEERS[solver][0](writer, seconds, rate)
    row = {"seconds": time.monotonic() - began, "memory": (_peak_bytes() - memory) / size}
    return row | {"before": before, "reward": score(), "rate": rate}


def learning(task: str, dtype: str, solvers: list[str]) -> None:
    """Run each job in a process of its own, for its peak memory."""

    def run(solver: str, seeds: tuple[int, ...], seconds: float, rate: float) -> None:
        for seed in seeds:
            job = {"task": task, "dtype": dtype, "solver": solver, "seed": seed, "rate": rate}
            measuring.run_jobs("language", [job], partial(tuned, seconds=seconds), 1)

    def rows(**wanted: Any) -> list[Row]:
        return measuring.select(measuring.read_rows("language"), task=task, dtype=dtype, **wanted)

    run(OURS, SEEDS, 0, 0)
    seconds = statistics.median(row["seconds"] for row in rows(solver=OURS))
    for peer in solvers:
        for rate in PEERS[peer][1]:
            run(peer, (TUNING_SEED,), TUNING_SHARE * seconds, rate)
        best = max(rows(solver=peer, seed=TUNING_SEED), key=lambda row: row["reward"])
        run(peer, SEEDS, seconds, best["rate"])


def timed(rank: int, size: int, meeting: str) -> Row:
    """Return the seconds of a plain call and of an evaluation, in one of `size` processes."""
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    distributed.init_process_group("gloo", f"file://{meeting}", rank=rank, world_size=size)
    writer, began = opened("cheerful words", rank), time.monotonic()
    for _ in range(10):
        writer.rewards(some_prompts(writer))
    plain, began = (time.monotonic() - began) / 10, time.monotonic()
    group = distributed.group.WORLD
    result = layerwise(writer, max_evals=size * TIMED_EVALUATIONS, seed=0, process_group=group)
    return {"plain": plain, "evaluation": (time.monotonic() - began) / result.evaluations}


def cost() -> Iterator[Row]:
    for size in (1, 2):
        with tempfile.TemporaryDirectory() as folder, ProcessExecutor(size) as pool:
            ranks = [pool.submit(timed, rank, size, f"{folder}/meeting") for rank in range(size)]
            yield {"processes": size} | ranks[0].result()


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("part", choices=("learning", "cost"))
    parser.add_argument("--task", choices=TASKS, default="cheerful words")
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), default="float32")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    flags = parser.parse_args()
    if flags.part == "cost":
        measuring.write_rows("language_cost", cost())
    else:
        learning(flags.task, flags.dtype, flags.peers)
