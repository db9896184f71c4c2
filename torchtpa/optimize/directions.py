"""A few random directions through all of a module's weights, in memory that grows with n alone."""

from pathlib import Path

import torch
from torch import Tensor

from torchtpa.cmaes.arguments import read_whole
from torchtpa.utils import storage
from torchtpa.utils.errors import InputError


class Directions:
    """A random subspace, as a sparse embedding.

    The weights are dealt at random into d equal groups, and each is given a sign. A coordinate
    adds to its group's weights with their signs, so σ stays what it is without: a weight's step.
    """

    def __init__(self, origin: Tensor, count: int) -> None:
        self.origin, self.count = origin, read_whole(count, "subspace", 1)
        if self.count >= len(origin):
            raise InputError(
                f"subspace must be below the {len(origin):,} weights that are searched, not "
                f"{self.count:,}. Leave it out to search them all."
            )
        dtype = torch.promote_types(origin.dtype, torch.float32)
        self.start = origin.new_zeros(self.count, dtype=dtype)  # the coordinates of the origin

    def weights(self, coordinates: Tensor) -> Tensor:
        """Map coordinates (..., d) to flat weights (..., n)."""
        signed = torch.cat([coordinates, -coordinates], -1)
        return signed.index_select(-1, self.groups).add_(self.origin)

    def deal(self, seed: int) -> None:
        size, generator = len(self.origin), torch.Generator().manual_seed(seed % 2**63)
        dtype = torch.int32 if size < 2**31 else torch.int64
        places = torch.randperm(size, generator=generator, dtype=dtype, device="cpu")
        # Groups from d on are the first d with a minus sign.
        self.groups = places.remainder_(2 * self.count).to(self.origin.device)

    def keep_origin_beside(self, checkpoint: Path) -> None:
        """Store or load the first weights, from which the checkpoint's coordinates count."""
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
