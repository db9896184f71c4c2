"""The layerwise search beside tuned peers and backpropagation, in the same seconds of one core.

It needs Debian's package dataset-fashion-mnist, and downloads MiniLM from Hugging Face.
"""

import measuring  # isort: skip

import functools
import itertools
import random
import sys
import time
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from measuring import Row
from torch import Tensor, nn
from torch.nn import functional

import torchtpa

sys.path.append(str(measuring.DOCS.parent))
from examples.spiking_network import load

TUNING_SEED, SEEDS = 100, range(3)
UNEVEN = {"one loss": range(5)}  # These goals get more seeds.
KINDS = ("Lu", "Ll", "Nd", "Po", "Sm", "Mn")  # of Unicode characters
KIND_NAMES = ("uppercase", "lowercase", "number", "punctuation", "mathematics", "accent")


class Work(NamedTuple):
    model: nn.Module
    loss: Callable[[nn.Module], Tensor]
    accuracy: Callable[[], float]  # on held-out data, in percent


class Sign(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sign()


def fashion(goal: str) -> Work:
    (x, y), (test_x, test_y) = map(functools.cache(load), ("train", "t10k"))
    bend = Sign if goal == "sign activations" else nn.ReLU
    model = nn.Sequential(
        nn.Linear(784, 128), bend(), nn.Linear(128, 128), bend(), nn.Linear(128, 10)
    )
    if goal == "convolutions":
        layers = nn.Conv2d(1, 8, 5, 2), bend(), nn.Conv2d(8, 16, 3, 2), bend()
        model = nn.Sequential(
            nn.Unflatten(1, (1, 28, 28)), *layers, nn.Flatten(), nn.Linear(400, 10)
        )

    def loss(model: nn.Module) -> Tensor:
        rows = torch.randint(len(x), (128 if goal in ("one loss", "convolutions") else 512,))
        scores = model(x.index_select(0, rows))
        if goal == "accuracy as the goal":
            return (scores.argmax(1) != y[rows]).float()
        return functional.cross_entropy(
            scores, y[rows], reduction="mean" if goal == "one loss" else "none"
        )

    return Work(
        model, loss, lambda: 100 * float((model(test_x).argmax(1) == test_y).float().mean())
    )


def character_names(goal: str) -> Work:
    """Build a task in which MiniLM should embed a character's name nearest that of its kind."""
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenizer = AutoTokenizer.from_pretrained(name)
    model = AutoModel.from_pretrained(name, add_pooling_layer=False).eval()
    examples = []
    for kind, category in enumerate(KINDS):
        found = [c for c in map(chr, range(sys.maxunicode)) if unicodedata.category(c) == category]
        examples += [
            (unicodedata.name(c).lower(), kind) for c in random.Random(0).sample(found, 400)
        ]
    random.Random(0).shuffle(examples)
    texts = [*KIND_NAMES, *(text for text, _ in examples)]
    tokens = tokenizer(texts, padding=True, truncation=True, max_length=10, return_tensors="pt")
    kinds = torch.tensor([0] * len(KINDS) + [kind for _, kind in examples])

    def embed(rows: Tensor) -> Tensor:
        mask = tokens.attention_mask[rows]
        words = model(tokens.input_ids[rows], mask).last_hidden_state
        return functional.normalize((words * mask[..., None]).sum(1))

    with torch.no_grad():
        anchors = embed(torch.arange(len(KINDS)))

    def loss(model: nn.Module) -> Tensor:
        rows = torch.randint(600, len(texts), (32,))
        return functional.cross_entropy(20 * embed(rows) @ anchors.T, kinds[rows], reduction="none")

    def accuracy() -> float:
        rows = torch.arange(len(KINDS), 600)
        return 100 * float(((embed(rows) @ anchors.T).argmax(1) == kinds[rows]).float().mean())

    return Work(model, loss, accuracy)


def backpropagation(work: Work, seconds: float, rate: float) -> None:
    adam, end = torch.optim.Adam(work.model.parameters(), rate), time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        adam.param_groups[0]["lr"] = rate * left / seconds
        adam.zero_grad()
        work.loss(work.model).mean().backward()
        adam.step()


@torch.no_grad()
def mirrored_es(
    work: Work, seconds: float, sigma: float, rate: float, pairs: int, rank_one: bool
) -> None:
    """Train by mirrored mutations: MeZO with one pair and plain steps, or OpenES with Adam."""
    parameters: list[Tensor] = list(work.model.parameters())
    end = time.monotonic() + seconds
    optimizer = (torch.optim.Adam if pairs > 1 else torch.optim.SGD)(parameters, rate)

    def sample(p: Tensor) -> Tensor:
        if rank_one and p.ndim > 1:
            return torch.outer(torch.randn(len(p)), torch.randn(p[0].numel())).view_as(p)
        return torch.randn_like(p)

    while time.monotonic() < end:
        for p in parameters:
            p.grad = torch.zeros_like(p)
        for _ in range(pairs):
            noise, values = list(map(sample, parameters)), []
            state = torch.get_rng_state()
            for move in (sigma, -2 * sigma):
                torch._foreach_add_(parameters, noise, alpha=move)
                torch.set_rng_state(state)
                values.append(float(work.loss(work.model).mean()))
            torch._foreach_add_(parameters, noise, alpha=sigma)
            slope = (values[0] - values[1]) / (2 * sigma * pairs)
            torch._foreach_add_([p.grad for p in parameters], noise, alpha=slope)  # type: ignore[misc]
        optimizer.step()


PEERS: dict[str, Callable[..., None]] = {
    "OpenES": functools.partial(mirrored_es, pairs=8, rank_one=False),
    "MeZO": functools.partial(mirrored_es, pairs=1, rank_one=False),
    "rank one": functools.partial(mirrored_es, pairs=8, rank_one=True),
    "backpropagation": backpropagation,
}
# For each goal: its work, its seconds, and for each peer the settings among which it is tuned.
OPEN_ES = {"OpenES": [(0.01, rate) for rate in (1e-3, 3e-3)]}
GOALS: dict[str, tuple[Callable[[str], Work], float, dict[str, Any]]] = {
    "a loss for each example": (fashion, 45, OPEN_ES | {"backpropagation": [(2e-3,)]}),
    "sign activations": (fashion, 45, OPEN_ES),
    "accuracy as the goal": (fashion, 45, OPEN_ES),
    "one loss": (fashion, 45, OPEN_ES),
    "convolutions": (
        fashion,
        10,
        {name: [(0.01, rate) for rate in (1e-3, 3e-3, 1e-2)] for name in ("OpenES", "rank one")}
        | {"MeZO": [(0.01, rate) for rate in (1e-3, 3e-3, 1e-2)], "backpropagation": [(1e-2,)]},
    ),
    "MiniLM": (
        character_names,
        40,
        {name: [(1e-3, rate) for rate in (1e-4, 5e-4)] for name in ("OpenES", "rank one")}
        | {"MeZO": [(1e-3, rate) for rate in (5e-6, 2.5e-5)], "backpropagation": [(1e-4,)]},
    ),
}


def trained(goal: str, solver: str, seed: int, settings: tuple[float, ...] = ()) -> Row:
    make, seconds, _ = GOALS[goal]
    torch.manual_seed(seed)
    work = make(goal)
    with torch.no_grad():
        row: Row = {"before": work.accuracy()}
    if solver != "torchtpa":
        PEERS[solver](work, seconds, *settings)
    else:
        result = torchtpa.optimize_module(work.model, work.loss, max_seconds=seconds, seed=seed)
        row["forward_share"] = (
            result.evaluations * seconds_of_a_call(work.model, work.loss) / seconds
        )
    with torch.no_grad():
        return row | {"accuracy": work.accuracy()}


@torch.no_grad()
def seconds_of_a_call(model: nn.Module, loss: Callable[[nn.Module], Any]) -> float:
    began, calls = time.monotonic(), 0
    while calls < 3 or time.monotonic() < began + 0.5:
        calls, _ = calls + 1, loss(model)
    return (time.monotonic() - began) / calls


def compare(goal: str, solver: str) -> Row:
    grid = GOALS[goal][2].get(solver, [()])
    best = grid[0]
    if len(grid) > 1:
        best = max(grid, key=lambda s: trained(goal, solver, TUNING_SEED, s)["accuracy"])
    rows = [trained(goal, solver, seed, best) for seed in UNEVEN.get(goal, SEEDS)]
    return {"settings": list(best)} | {name: [row[name] for row in rows] for name in rows[0]}


GROWTH = """
import resource, sys, time, psutil, torch, torchtpa
from torch import nn
width, x = int(sys.argv[1]), torch.randn(128, 256)
sizes = 256, width, width, width, 10
layers = [m for a, b in zip(sizes, sizes[1:]) for m in (nn.Linear(a, b), nn.ReLU())]
model = nn.Sequential(*layers[:-1])
loss = lambda m: nn.functional.cross_entropy(m(x), x[:, :10].argmax(1), reduction="none")
with torch.no_grad():
    first, began = float(loss(model).mean()), time.monotonic()
    for _ in range(5):
        loss(model)
forward = (time.monotonic() - began) / 5
torchtpa.optimize_module(nn.Linear(256, 10), loss, method="layerwise", max_evals=30)  # imports
memory, began = psutil.Process().memory_info().rss, time.monotonic()
result = torchtpa.optimize_module(model, loss, method="layerwise", max_evals=200, seed=0)
each, peak = (time.monotonic() - began) / result.evaluations, resource.getrusage(0).ru_maxrss * 1024
print(sum(p.numel() for p in model.parameters()), first, result.f, forward, each, peak - memory)
"""


def growth() -> Iterator[Row]:
    for width in (400, 1350, 4400):
        names = "weights", "first", "last", "forward", "evaluation", "bytes"
        yield dict(zip(names, measuring.in_fresh_process(GROWTH, width), strict=True))


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("goals", nargs="*", default=[*GOALS, "growth"])
    parser.add_argument("--solvers", nargs="*", default=["torchtpa", *PEERS])
    flags = parser.parse_args()
    jobs = [
        {"goal": goal, "solver": solver}
        for solver, goal in itertools.product(flags.solvers, flags.goals)
        if goal in GOALS and (solver == "torchtpa" or solver in GOALS[goal][2])
    ]
    measuring.run_jobs("layerwise", jobs, compare, flags.processes)
    if "growth" in flags.goals:
        measuring.write_rows("growth", growth())
