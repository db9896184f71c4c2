"""Networks trained on minibatches of digits: the defaults' test accuracy, and tuned peers'."""

import measuring  # isort: skip

import functools
import itertools
import logging
from collections.abc import Callable

import torch
from measuring import Row
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.func import functional_call, vmap

import torchtpa
from torchtpa.utils.parameters import Layout

BATCH, TRAINING, POPSIZE = 128, 1400, 100
GRID = list(itertools.product((0.03, 0.1), (0.01, 0.03)))  # the peers' σ, and Adam's rate
TUNING_SEED, SEEDS = 100, range(3)
Loss = Callable[[Callable[[Tensor], Tensor]], Tensor]


class Sign(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sign()


def error_rate(outputs: Tensor, labels: Tensor) -> Tensor:
    return (outputs.argmax(1) != labels).float().mean()


def mlp(activation: type[nn.Module], *widths: int) -> nn.Module:
    pairs = itertools.pairwise((64, *widths))
    hidden = (layer for pair in pairs for layer in (nn.Linear(*pair), activation()))
    return nn.Sequential(*hidden, nn.Linear(widths[-1], 10))


def convolutional() -> nn.Module:
    layers = nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3, stride=2), nn.ReLU()
    return nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *layers, nn.Flatten(), nn.Linear(64, 10))


TANH, ENTROPY = functools.partial(mlp, nn.Tanh, 64), nn.functional.cross_entropy
CASES: dict[str, tuple[Callable[[], nn.Module], Callable[..., Tensor], int]] = {
    # the network, the goal, and evaluations
    "cross-entropy": (TANH, ENTROPY, 20_000),
    "sign activations": (functools.partial(mlp, Sign, 64), ENTROPY, 20_000),
    "accuracy itself": (TANH, error_rate, 20_000),
    "accuracy itself, for longer": (TANH, error_rate, 80_000),
    "two ReLU layers": (functools.partial(mlp, nn.ReLU, 64, 64), ENTROPY, 20_000),
    "two convolutions": (convolutional, ENTROPY, 20_000),
    "20,000 weights": (functools.partial(mlp, nn.Tanh, 268), ENTROPY, 20_000),
}


def ours(model: nn.Module, loss: Loss, evaluations: int, seed: int) -> None:
    torchtpa.optimize_module(model, loss, noisy=True, max_evals=evaluations, seed=seed)


def losses(model: nn.Module, loss: Loss, points: Tensor) -> Tensor:
    """Return each candidate's loss, all on the same minibatch."""
    one = vmap(lambda w: loss(lambda x: functional_call(model, w, x)), randomness="same")
    return one(Layout.of(model).split(points))


def pgpe(model: nn.Module, loss: Loss, evaluations: int, sigma: float, rate: float) -> None:
    """Run EvoTorch's PGPE with Adam, and with its default mirrored sampling and centred ranks."""
    import evotorch.algorithms

    logging.getLogger("evotorch").setLevel(logging.ERROR)
    layout = Layout.of(model)
    problem = evotorch.Problem(
        "min", functools.partial(losses, model, loss), solution_length=layout.size, vectorized=True
    )
    search = evotorch.algorithms.PGPE(
        problem,
        popsize=POPSIZE,
        center_init=layout.flatten(),
        stdev_init=sigma,
        center_learning_rate=rate,
        stdev_learning_rate=0.1,
        optimizer="adam",
    )
    search.run(evaluations // POPSIZE)
    layout.write(search.status["center"])


def open_es(model: nn.Module, loss: Loss, evaluations: int, sigma: float, rate: float) -> None:
    """Run OpenES (Salimans et al., 2017), with mirrored sampling, centred ranks and Adam."""
    layout = Layout.of(model)
    mean = layout.flatten()
    adam = torch.optim.Adam([mean], rate)
    for _ in range(evaluations // POPSIZE):
        half = torch.randn(POPSIZE // 2, layout.size)
        noise = torch.cat([half, -half])
        ranks = losses(model, loss, mean + sigma * noise).argsort().argsort()
        mean.grad = (ranks / (POPSIZE - 1) - 0.5) @ noise / (POPSIZE * sigma)
        adam.step()
    layout.write(mean)


PEERS = {"OpenES": open_es, "PGPE": pgpe}


def accuracy(case: str, seed: int, train: Callable[[nn.Module, Loss, int], None]) -> float:
    network, goal, evaluations = CASES[case]
    pixels, classes = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(classes), generator=torch.Generator().manual_seed(0))
    x, y = pixels[order].float() / 16, classes[order]
    torch.manual_seed(seed)
    model = network()

    def loss(call: Callable[[Tensor], Tensor]) -> Tensor:
        rows = torch.randint(TRAINING, (BATCH,))
        return goal(call(x[rows]), y[rows])

    train(model, loss, evaluations)
    return 100 - 100 * float(error_rate(model(x[TRAINING:]), y[TRAINING:]))


def compare(case: str, solver: str) -> Row:
    if solver == "torchtpa":
        return {"accuracy": [accuracy(case, s, functools.partial(ours, seed=s)) for s in SEEDS]}
    peers = [functools.partial(PEERS[solver], sigma=sigma, rate=rate) for sigma, rate in GRID]
    best = max(peers, key=lambda peer: accuracy(case, TUNING_SEED, peer))
    return best.keywords | {"accuracy": [accuracy(case, seed, best) for seed in SEEDS]}


if __name__ == "__main__":
    processes = measuring.jobs_parser(__doc__).parse_args().processes
    jobs = [{"case": case, "solver": solver} for solver in ("torchtpa", *PEERS) for case in CASES]
    measuring.run_jobs("networks", jobs, compare, processes)
