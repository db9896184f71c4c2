"""Read what a module's loss returns: one number, or a vector with one for each example."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.arguments import as_number
from torchtpa.utils.errors import InputError


def as_losses(value: Any) -> Tensor:
    """Return the loss as a flat tensor of floats: one number, or one for each example."""
    if isinstance(value, np.ndarray | list | tuple) and len(np.shape(value)) and len(value) > 1:
        try:
            value = torch.as_tensor(np.asarray(value, np.float64), device="cpu")
        except (TypeError, ValueError) as error:
            raise InputError(f"The loss must be one number or a vector of them: {error}.") from None
    if not isinstance(value, Tensor) or value.numel() <= 1 or value.is_complex():
        return torch.tensor([as_number(value)], dtype=torch.float64, device="cpu")
    if value.numel() != len(value):
        raise InputError(
            f"The loss has the shape {tuple(value.shape)}. Return one number, or a vector with one "
            "for each example, as with loss.flatten(1).mean(1)."
        )
    return value.detach().flatten().to(torch.promote_types(value.dtype, torch.float32))


def mean_rows(losses: Tensor) -> Tensor:
    """Return each candidate's mean, from a table of candidates by examples."""
    return losses.flatten(1).to(torch.promote_types(losses.dtype, torch.float32)).mean(1)
