"""Run by test_processes.py, as one of two processes that meet on 127.0.0.1."""

import itertools
import os
import sys
from pathlib import Path

import torch
from torch import distributed, nn

import torchtpa
from torchtpa.layerwise import strategy

folder, rank, device = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
backend, device = ("nccl", f"cuda:{rank}") if device == "cuda" else ("gloo", device)
if backend == "nccl":
    torch.cuda.set_device(device)
distributed.init_process_group(backend, f"file://{folder}/meeting", rank=rank, world_size=2)
x = torch.randn(600, 6, generator=torch.Generator().manual_seed(0)).to(device)
batches, found = x[rank::2].split(60 + 4 * rank), {}


def network(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(6, 16), nn.LayerNorm(16), nn.Tanh(), nn.Linear(16, 3)).to(device)


def losses(model, batch):
    return nn.functional.cross_entropy(model(batch), batch[:, :3].argmax(1), reduction="none")


def search(name, loss=losses, weights_seed=0, **options):
    model, calls = network(weights_seed), []
    options = {
        "data": batches,
        "process_group": distributed.group.WORLD,
        "max_evals": 800,
        "seed": 0,
    } | options
    try:
        result = torchtpa.optimize_module(model, lambda *a: calls.append(1) or loss(*a), **options)
        ending = str(result.stop_reason), result.f, result.evaluations, result.generations
    except Exception as error:
        ending = (f"{type(error).__name__}: {error}",)
    found[name] = ending, nn.utils.parameters_to_vector(model.parameters()).cpu(), len(calls)
    torch.save(found, folder / f"{rank}.pt")


def failing(how):
    calls = itertools.count()
    return lambda model, batch: how() if rank and next(calls) == 50 else losses(model, batch)


search("budget", checkpoint=folder / "search.pt", logdir=folder / f"log{rank}")
search("resumed", checkpoint=folder / "search.pt", max_evals=1000)
search("callback", callback=lambda es: bool(rank) and es.generation == 3)
search("time", max_seconds=0.3 + 9 * rank, max_evals=None)
search("target", target=0.8, seed=None)
search("other weights", weights_seed=rank)
search("raises", failing(lambda: 1 / 0))
strategy.LARGE = 10
search("thin")

model = network()
optimizer = torchtpa.Optimizer(model.parameters(), process_group=distributed.group.WORLD)
best = [optimizer.step(lambda batch=batch: losses(model, batch)) for batch in batches[:4] * 5]
found["optimizer"] = (best[-1],), nn.utils.parameters_to_vector(model.parameters()).cpu(), 0
torch.save(found, folder / f"{rank}.pt")
if backend == "gloo":  # NCCL notices a dead process only by its timeout.
    search("dies", failing(lambda: os._exit(0)))
