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
    """Look up a method by its name in `METHODS`.

    Args:
        name: "signature", "k2", "signature_paper", "k2_paper", "gru_resnet" or
            "bespoke_resnet".

    Returns:
        The function that builds the method's trainer from a prior and options.

    Example:
        >>> from sbi_signature import get_method
        >>> get_method("k2").__name__
        'K2RE'
    """
    if name not in METHODS:
        raise ValueError(f"Unknown method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name]
