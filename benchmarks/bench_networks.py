"""Networks trained on minibatches of digits: the defaults' test accuracy, and a tuned OpenES's."""

import measuring  # isort: skip

import functools
import itertools
from collections.abc import Callable

import torch
from measuring import Row
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.func import functional_call, vmap

import torchtpa
from torchtpa.parameters import Layout

BATCH, TRAINING, POPSIZE = 128, 1400, 100
GRID = list(itertools.product((0.03, 0.1), (0.01, 0.03)))  # OpenES's σ, and Adam's rate
TUNING_SEED, SEEDS = 100, range(3)
Loss = Callable[[Callable[[Tensor], Tensor]], Tensor]


class Sign(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sign()


def error_rate(outputs: Tensor, labels: Tensor) -> Tensor:
    return (outputs.argmax(1) != labels).float().mean()


CASES: dict[str, tuple[type[nn.Module], int, Callable[..., Tensor], int]] = {
    # the activation, hidden layers of 64 units, the goal, and evaluations
    "cross-entropy": (nn.Tanh, 1, nn.functional.cross_entropy, 20_000),
    "sign activations": (Sign, 1, nn.functional.cross_entropy, 20_000),
    "accuracy itself": (nn.Tanh, 1, error_rate, 20_000),
    "accuracy itself, for longer": (nn.Tanh, 1, error_rate, 80_000),
    "two ReLU layers": (nn.ReLU, 2, nn.functional.cross_entropy, 20_000),
}


def ours(model: nn.Module, loss: Loss, evaluations: int, seed: int) -> None:
    torchtpa.optimize_module(model, loss, noisy=True, max_evals=evaluations, seed=seed)


def open_es(model: nn.Module, loss: Loss, evaluations: int, sigma: float, rate: float) -> None:
    """Salimans et al. (2017): mirrored sampling, centred ranks, and Adam."""
    layout = Layout.of(model)
    mean = layout.flatten()
    adam = torch.optim.Adam([mean], rate)
    scores = vmap(lambda w: loss(lambda x: functional_call(model, w, x)), randomness="same")
    for _ in range(evaluations // POPSIZE):
        half = torch.randn(POPSIZE // 2, layout.size)
        noise = torch.cat([half, -half])
        ranks = scores(layout.split(mean + sigma * noise)).argsort().argsort()
        mean.grad = (ranks / (POPSIZE - 1) - 0.5) @ noise / (POPSIZE * sigma)
        adam.step()
    layout.write(mean)


def accuracy(case: str, seed: int, train: Callable[[nn.Module, Loss, int], None]) -> float:
    activation, depth, goal, evaluations = CASES[case]
    pixels, classes = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(classes), generator=torch.Generator().manual_seed(0))
    x, y = pixels[order].float() / 16, classes[order]
    torch.manual_seed(seed)
    hidden = (layer for _ in range(depth) for layer in (nn.Linear(64, 64), activation()))
    model = nn.Sequential(*hidden, nn.Linear(64, 10))

    def loss(network: Callable[[Tensor], Tensor]) -> Tensor:
        rows = torch.randint(TRAINING, (BATCH,))
        return goal(network(x[rows]), y[rows])

    train(model, loss, evaluations)
    return 100 - 100 * float(error_rate(model(x[TRAINING:]), y[TRAINING:]))


def compare(case: str) -> Row:
    peers = [functools.partial(open_es, sigma=sigma, rate=rate) for sigma, rate in GRID]
    best = max(peers, key=lambda peer: accuracy(case, TUNING_SEED, peer))
    return best.keywords | {
        "torchtpa": [accuracy(case, seed, functools.partial(ours, seed=seed)) for seed in SEEDS],
        "OpenES": [accuracy(case, seed, best) for seed in SEEDS],
    }


if __name__ == "__main__":
    processes = measuring.jobs_parser(__doc__).parse_args().processes
    measuring.run_jobs("networks", [{"case": case} for case in CASES], compare, processes)
