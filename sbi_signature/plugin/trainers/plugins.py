"""Our fit inside sbi's own trainers: as an NRE classifier, or as an NPE embedding."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import sbi.inference
import torch
from sbi.neural_nets import ClassifierConfigBase
from torch import Tensor, nn

from sbi_signature.data.arrays import name_rows
from sbi_signature.data.roles import Options
from sbi_signature.data.theta import read_runs
from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.models.failures import FlatModel
from sbi_signature.models.interface import shuffled_rows
from sbi_signature.models.model import Model
from sbi_signature.models.pool.recipe import DefaultRecipe
from sbi_signature.models.problem import Problem
from sbi_signature.models.ratio.location_features import LocationFeatures
from sbi_signature.plugin.estimators.encoder import SeriesEncoder
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.plugin.estimators.state import HoldsFit
from sbi_signature.plugin.trainers.kernel import K2RE, SignatuRE
from sbi_signature.runtime.progress import unwatched
from sbi_signature.runtime.saving import PicklesByName, opens, restore
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.study.study import Study


def register() -> None:
    """Let `sbi.inference.infer` find `method="signature"` and `method="k2re"`.

    It adds the two trainers to the module `sbi.inference`, and returns nothing.

    Example:
        >>> import sbi.inference, sbi_signature
        >>> sbi_signature.register()
        >>> sbi.inference.SIGNATURE is sbi_signature.SignatuRE
        True
    """
    for name, trainer in {"SIGNATURE": SignatuRE, "K2RE": K2RE}.items():
        setattr(sbi.inference, name, trainer)


def _problem(
    theta: Any, x: Any, recipe: DefaultRecipe, options: Options, seed: int | None
) -> Problem:
    """sbi passes no prior here, so the simulated theta stand in for it."""
    theta, _, tables = read_runs(theta, x, None, None, options.channels_first)
    if (invalid := np.array([not np.isfinite(one.packed()).all() for one in tables])).any():
        raise ValueError(
            f"x holds NaN or Inf in row(s) {name_rows(invalid)}, which sbi's own trainers "
            "cannot take. Drop those runs, or use SignatuRE, which reads gaps and failed runs."
        )
    study = Study.open(None, recipe, options, noise=None, seed=seed)
    study.store.append(theta, tables, exclude=False, round_=0)
    problem = study.problem()
    for message in problem.warnings():
        warnings.warn(message, stacklevel=3)
    return problem


@dataclass(frozen=True, eq=False, repr=False)
class _KernelClassifierConfig(PicklesByName, ClassifierConfigBase):
    _: KW_ONLY
    seed: int | None = None
    time_channel: int | None = None
    channels_first: bool = False

    _KERNEL: ClassVar[SignatureKernel | K2Kernel]

    def __post_init__(self) -> None:
        super().__post_init__()
        embeddings = self.embedding_net_theta, self.embedding_net_x
        if self.extra_kwargs or not all(isinstance(net, nn.Identity) for net in embeddings):
            raise ValueError(
                f"{type(self).__name__} reads raw theta and series, so it takes no "
                "embedding nets and no extra_kwargs. Leave them out."
            )

    def build(self, batch_input: Tensor, batch_condition: Tensor) -> KernelRatioEstimator:
        """Do the whole fit. Adam, which sbi runs next, can move only the offset."""
        options = Options.of(self.time_channel, False, self.channels_first)
        recipe = DefaultRecipe(self._KERNEL)
        problem = _problem(batch_input, batch_condition, recipe, options, self.seed)
        estimator = KernelRatioEstimator.of(Model.of(problem, problem.fit(unwatched)))
        estimator.offset.requires_grad_(True)
        estimator.encode(torch.as_tensor(batch_condition))  # Cached for every epoch.
        return estimator


class SignatureClassifierConfig(_KernelClassifierConfig):
    """SignatuRE's fit, as the `classifier` of sbi's NRE_A, NRE_B, NRE_C or BNRE.

    The whole fit is made when sbi builds the network, so a few epochs are enough. After adding
    runs, call `train(retrain_from_scratch=True)`. It takes no embedding networks.

    Args:
        seed: Makes the fit reproducible. None takes a seed from torch's global generator.
        time_channel: The channel that holds time stamps, if there is one.
        channels_first: Whether series are shaped (channels, steps).

    Example:
        >>> from sbi.inference import NRE_A
        >>> from sbi_signature import SignatureClassifierConfig
        >>> from sbi_signature.tasks import get_task
        >>> inference = NRE_A(get_task("ou").prior, SignatureClassifierConfig(seed=0))
    """

    _KERNEL = SignatureKernel()


class K2ClassifierConfig(_KernelClassifierConfig):
    """K2RE's fit, which ignores order, as the `classifier` of NRE_A, NRE_B, NRE_C or BNRE.

    The whole fit is made when sbi builds the network, so a few epochs are enough.

    Args:
        seed: Makes the fit reproducible. None takes a seed from torch's global generator.
        time_channel: The channel that holds time stamps, if there is one.
        channels_first: Whether series are shaped (channels, steps).

    Example:
        >>> from sbi.inference import NRE_A
        >>> from sbi_signature import K2ClassifierConfig
        >>> from sbi_signature.tasks import get_task
        >>> inference = NRE_A(get_task("ou").prior, K2ClassifierConfig(seed=0))
    """

    _KERNEL = K2Kernel()


class SignatureEmbedding(HoldsFit):
    """Each parameter's predicted centre and spread, as a fixed `embedding_net` for sbi's NPE.

    The series that it was built from map to their held-out summaries, so the flow trains on
    errors as large as those it will meet. It needs raw series: turn sbi's z-scoring of x off.

    Args:
        theta: The simulated parameters, `(N, P)`.
        x: Their series, `(N, T)` or `(N, T, d)`.
        seed: Makes the fit reproducible. None takes a seed from torch's global generator.
        time_channel: The channel that holds time stamps, if there is one.
        channels_first: Whether series are shaped (channels, steps).

    Example:
        >>> from sbi.neural_nets import MAFConfig
        >>> from sbi_signature import SignatureEmbedding
        >>> from sbi_signature.tasks import get_task
        >>> task = get_task("ou")
        >>> theta = task.prior.sample((40,))
        >>> embedding = SignatureEmbedding(theta, task.simulator(theta))
        >>> config = MAFConfig(embedding_net=embedding, z_score_condition="none")
    """

    def __init__(
        self,
        theta: Any,
        x: Any,
        *,
        seed: int | None = None,
        time_channel: int | None = None,
        channels_first: bool = False,
    ) -> None:
        super().__init__()
        recipe = DefaultRecipe(SignatureKernel())
        options = Options.of(time_channel, False, channels_first)
        problem = _problem(theta, x, recipe, options, seed)
        rng = np.random.default_rng(problem.seed)
        rows = shuffled_rows(problem.data, rng)
        with single_threaded():
            located = recipe.locate(problem.data[rows], rng, unwatched)
        self.encoder = SeriesEncoder(FlatModel(), problem.format, problem.envelope)
        codes = self.encoder.model.encode(problem.data.series)
        if located is not None:
            bank, locator, location = located
            raw = LocationFeatures.raw(location)
            features = LocationFeatures(bank, locator, raw.mean(0), raw.std(0) + 1e-3)
            self.encoder.model = features  # type: ignore[assignment]
            codes = features.standardised(location)
        self._raw = self.encoder.with_batch_axis(x).float()
        self.encoder.pin(self._raw[rows], codes)

    def _parts(self) -> dict[str, Any]:
        encoder = self.encoder
        parts = encoder.model, encoder.format, encoder.envelope
        return {"encoder": parts, "series": self._raw, "codes": encoder(self._raw)}

    def _take(self, **parts: Any) -> None:
        self.encoder, self._raw = SeriesEncoder(*parts["encoder"]), parts["series"]
        self.encoder.pin(self._raw, parts["codes"])

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, ("unpickle_embedding", self.get_extra_state())

    def forward(self, x: Tensor) -> Tensor:
        x = self.encoder.with_batch_axis(x)
        if self.training and len(x) >= 10 and _is_z_scored_copy(x, self._raw):
            raise ValueError(
                "SignatureEmbedding got z-scored series, but was built from raw ones. "
                'Pass z_score_condition="none" to the density estimator\'s config.'
            )
        return self.encoder(x).float()


@opens("unpickle_embedding")
def unpickle_embedding(state: Tensor) -> SignatureEmbedding:
    embedding = SignatureEmbedding.__new__(SignatureEmbedding)
    nn.Module.__init__(embedding)
    embedding.set_extra_state(state)
    return embedding


def _is_z_scored_copy(batch: Tensor, raw: Tensor) -> bool:
    """Whether the batch lies nearer to sbi's z-scoring of `raw` than to `raw`."""
    if batch.shape[1:] != raw.shape[1:]:
        return False
    batch, raw = batch[:20].flatten(1).double(), raw.flatten(1).double()

    def gap(rows: Tensor) -> float:
        return float(torch.cdist(batch, rows).amin(1).median()) / raw.shape[1] ** 0.5

    raw_gap = gap(raw)
    if raw_gap <= 1e-5 * raw.abs().mean():
        return False
    per_step = (raw - raw.mean(0)) / raw.std(0).clamp(1e-14)
    structured = (raw - raw.mean()) / raw.std(1).mean()
    return min(gap(per_step), gap(structured)) < 0.5 * raw_gap
