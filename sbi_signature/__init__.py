"""Posteriors from few time-series simulations: kernel ratio estimators for sbi."""

from sbi_signature import kernels, noise, samplers, sbibm, tasks
from sbi_signature.calibration.comparing import compare
from sbi_signature.calibration.loop import calibrate
from sbi_signature.legacy.moved import offer_old_names
from sbi_signature.parameters.constraining import constrained
from sbi_signature.plugin.estimators.ratio import load
from sbi_signature.plugin.trainers.baselines import bespoke_resnet, gru_resnet
from sbi_signature.plugin.trainers.kernel import K2RE, SignatuRE
from sbi_signature.plugin.trainers.methods import METHODS, get_method
from sbi_signature.plugin.trainers.plugins import (
    K2ClassifierConfig,
    SignatureClassifierConfig,
    SignatureEmbedding,
    register,
)

__version__ = "0.2.0"

offer_old_names()

__all__ = [
    "K2RE",
    "METHODS",
    "K2ClassifierConfig",
    "SignatuRE",
    "SignatureClassifierConfig",
    "SignatureEmbedding",
    "bespoke_resnet",
    "calibrate",
    "compare",
    "constrained",
    "get_method",
    "gru_resnet",
    "kernels",
    "load",
    "noise",
    "register",
    "samplers",
    "sbibm",
    "tasks",
]
