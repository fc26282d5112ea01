"""The methods of the paper and our defaults, by name."""

from collections.abc import Callable

from sbi.inference import NRE_A

from sbi_signature.plugin.trainers.baselines import bespoke_resnet, gru_resnet
from sbi_signature.plugin.trainers.kernel import K2RE, SignatuRE

METHODS: dict[str, Callable[..., NRE_A]] = {
    "signature": SignatuRE,
    "k2": K2RE,
    "signature_paper": SignatuRE.paper,
    "k2_paper": K2RE.paper,
    "gru_resnet": gru_resnet,
    "bespoke_resnet": bespoke_resnet,
}


def get_method(name: str) -> Callable[..., NRE_A]:
    """Return the function that builds a method's trainer from a prior and options."""
    if name not in METHODS:
        raise ValueError(f"Unknown method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name]
