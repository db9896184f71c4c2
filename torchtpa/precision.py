"""The dtype for sums and matrices that must stay accurate."""

import torch


def precise_dtype(device: torch.device) -> torch.dtype:
    """float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64
