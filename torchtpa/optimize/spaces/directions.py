"""A few random directions through all of a module's weights, in memory that grows with n alone."""

from pathlib import Path

import torch
from torch import Tensor, nn

from torchtpa.cmaes.arguments import read_whole
from torchtpa.utils import storage
from torchtpa.utils.errors import InputError
from torchtpa.utils.parameters import Layout


class Directions(Layout):
    """A random subspace, as a sparse embedding.

    The weights are dealt at random into d equal groups, and each is given a sign. A coordinate
    adds to its group's weights with their signs, so σ stays what it is without: a weight's step.
    """

    def __init__(self, module: nn.Module, count: int) -> None:
        super().__init__(module.named_parameters())
        self.count = read_whole(count, "subspace", 1)
        if self.count >= self.size:
            raise InputError(
                f"subspace must be below the {self.size:,} weights that are searched, not "
                f"{self.count:,}. Leave it out to search them all."
            )
        self.origin = super().flatten()
        dtype = torch.int32 if self.size < 2**31 else torch.int64
        # Groups from d on are the first d with a minus sign.
        self.groups = torch.zeros_like(self.origin, dtype=dtype)

    def flatten(self) -> Tensor:
        """Return the coordinates of the first weights."""
        dtype = torch.promote_types(self.origin.dtype, torch.float32)
        return self.origin.new_zeros(self.count, dtype=dtype)

    def split(self, vectors: Tensor) -> dict[str, Tensor]:
        return super().split(self.weights(vectors))

    def write(self, vector: Tensor) -> None:
        super().write(self.weights(vector))

    def weights(self, coordinates: Tensor) -> Tensor:
        """Map coordinates (..., d) to flat weights (..., n)."""
        signed = torch.cat([coordinates, -coordinates], -1)
        return signed.index_select(-1, self.groups).add_(self.origin)

    def deal(self, seed: int, checkpoint: Path | None) -> None:
        if checkpoint is not None:
            self._keep_origin_beside(checkpoint)
        places, generator = self.groups.cpu(), torch.Generator().manual_seed(seed % 2**63)
        torch.randperm(self.size, generator=generator, device="cpu", out=places)
        self.groups = places.remainder_(2 * self.count).to(self.origin.device)

    def _keep_origin_beside(self, checkpoint: Path) -> None:
        """Store or load the first weights beside the checkpoint, whose coordinates
        count from them.
        """
        file = Path(f"{checkpoint}.origin")
        if not checkpoint.exists():
            storage.save_record(file, "origin", {"weights": self.origin})
            return
        if not file.exists():
            raise InputError(
                f"{checkpoint} was made without subspace, or {file.name} is missing from beside "
                "it. Bring that file back, or name a new checkpoint."
            )
        with storage.reading(file):
            origin = storage.load_record(file, "origin")["weights"]
        if origin.shape != self.origin.shape:
            raise InputError(f"{checkpoint} holds the search of another module. Name a new file.")
        self.origin = origin.to(self.origin)
