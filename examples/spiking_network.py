"""Train a spiking network on Fashion-MNIST. Its neurons fire or do not, so it has no gradient.

The images are those of Debian's package dataset-fashion-mnist, or of the folder that --data names,
which must hold the four .gz files from github.com/zalandoresearch/fashion-mnist.
"""

import argparse
import gzip
from pathlib import Path

import torch
from torch import Tensor, nn

import torchtpa

DATA = Path("/usr/share/datasets/fashion-mnist")
STEPS, LEAK, THRESHOLD, BATCH = 4, 0.8, 0.3, 512


class Spiking(nn.Module):
    """One layer of leaky integrate-and-fire neurons, whose counts of spikes are read out."""

    def __init__(self, neurons: int = 128) -> None:
        super().__init__()
        self.synapses, self.readout = nn.Linear(784, neurons), nn.Linear(neurons, 10)

    def forward(self, images: Tensor) -> Tensor:
        current = self.synapses(images)
        voltage, counts = torch.zeros_like(current), torch.zeros_like(current)
        for _ in range(STEPS):
            voltage = LEAK * voltage + current
            spikes = voltage > THRESHOLD
            voltage, counts = voltage.masked_fill(spikes, 0), counts + spikes
        return self.readout(counts / STEPS)


def load(part: str, folder: Path = DATA) -> tuple[Tensor, Tensor]:
    """Return the flat images and the labels of the part "train" or "t10k"."""

    def read(name: str, header: int) -> Tensor:
        content = gzip.decompress((folder / f"{part}-{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content[header:]), dtype=torch.uint8)

    return read("images-idx3", 16).view(-1, 784) / 255, read("labels-idx1", 8).long()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--seconds", type=float, default=30.0)
    flags = parser.parse_args()
    if not flags.data.is_dir():
        parser.error(f"{flags.data} is missing. Install dataset-fashion-mnist, or give --data.")
    (images, labels), (test_images, test_labels) = (
        load("train", flags.data),
        load("t10k", flags.data),
    )

    def losses(model: nn.Module) -> Tensor:
        rows = torch.randint(len(images), (BATCH,))
        return nn.functional.cross_entropy(model(images[rows]), labels[rows], reduction="none")

    torch.manual_seed(0)
    model = Spiking()
    torchtpa.optimize_module(model, losses, max_seconds=flags.seconds, seed=0, progress=True)
    right = (model(test_images).argmax(1) == test_labels).float().mean()
    print(f"Right on the test images: {right:.1%}")
