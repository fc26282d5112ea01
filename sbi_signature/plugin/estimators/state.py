"""Let `state_dict` hold a fit, which lies in plain arrays and not in parameters."""

from typing import Any

import torch
from torch import Tensor, nn

from sbi_signature.plugin.estimators.storage import from_bytes, to_bytes


class HoldsFit(nn.Module):
    """Its state is its `_parts` in the file format, as a tensor of bytes."""

    _packed: Tensor | None = None  # sbi's trainers ask for the state at every epoch.

    def _parts(self) -> dict[str, Any]:
        raise NotImplementedError

    def _take(self, **parts: Any) -> None:
        raise NotImplementedError

    def get_extra_state(self) -> Tensor:
        if self._packed is None:
            self._packed = torch.frombuffer(
                bytearray(to_bytes(self._parts())), dtype=torch.uint8
            )
        return self._packed

    def set_extra_state(self, state: Tensor) -> None:
        if self._packed is None or not torch.equal(state, self._packed):
            from_bytes(state.cpu().numpy().tobytes(), self._take)
            self._packed = state

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # A state in the format of 22157bd has no such entry, and leaves the fit as it is.
        state_dict.setdefault(prefix + "_extra_state", self.get_extra_state())
        super()._load_from_state_dict(state_dict, prefix, *args)
