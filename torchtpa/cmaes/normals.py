"""Standard normal numbers, which are most of a generation's cost in many dimensions."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchtpa.utils.devices import large_empty

# From this many dimensions on, the CPU looks its normal numbers up in a table.
FROM_A_TABLE = 8192
LEVELS = 1 << 16


def standard_normal(rows: int, n: int, generator: torch.Generator) -> Tensor:
    """Draw float32 normals, which cost a fifth of float64's and are precise enough for a search."""
    device = generator.device
    if n < FROM_A_TABLE or device.type != "cpu":
        return torch.randn(rows, n, generator=generator, dtype=torch.float32, device=device)
    # In so many dimensions 16 bits for each are enough, and they are three times faster to draw.
    bits = np.random.SFC64(int(torch.randint(2**62, (), generator=generator, device=device)))
    z = large_empty((rows, n), torch.float32, device)
    for row in z:
        levels = bits.random_raw((n + 3) // 4).view(np.uint16)[:n].astype(np.int32)
        torch.index_select(_quantiles(), 0, torch.from_numpy(levels), out=row)
    return z


@functools.cache
def _quantiles() -> Tensor:
    shares = (torch.arange(LEVELS, dtype=torch.float64, device="cpu") + 0.5) / LEVELS
    return torch.special.ndtri(shares).float()
