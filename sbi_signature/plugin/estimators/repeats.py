"""Undo sbi's copying of one observation for every theta."""

import torch
from torch import Tensor


def collapse_repeats(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows that differ from the one before, and each row's place in them."""
    is_new = torch.ones(len(x), dtype=torch.bool, device=x.device)
    if len(x) > 1 and x.stride(0) == 0:
        is_new[1:] = False
    elif len(x) > 1:
        # Comparing bits makes NaN equal to itself.
        bits = x.detach().flatten(1).contiguous().view(torch.int32)
        is_new[1:] = (bits[1:] != bits[:-1]).any(1)
    return x[is_new], is_new.cumsum(0) - 1
