"""A fitted kernel model, as an sbi ratio estimator."""

import pickle
from os import PathLike
from typing import Any

import cloudpickle
import torch
from sbi.neural_nets.ratio_estimators import RatioEstimator
from torch import Tensor, nn

from sbi_signature.data.envelope import Envelope
from sbi_signature.data.format import SeriesFormat
from sbi_signature.models.caveats import Caveats, about_batch
from sbi_signature.models.interface import RatioModel
from sbi_signature.models.model import Model
from sbi_signature.models.ratio.summaries import Summaries
from sbi_signature.noise.custom.density import Density
from sbi_signature.noise.custom.form import Custom
from sbi_signature.noise.custom.probing import attach
from sbi_signature.plugin.estimators.encoder import SeriesEncoder, key_of
from sbi_signature.plugin.estimators.repeats import collapse_repeats
from sbi_signature.plugin.estimators.state import HoldsFit
from sbi_signature.plugin.estimators.storage import (
    from_bytes,
    read_parts,
    to_bytes,
    write_parts,
)
from sbi_signature.runtime.saving import opens, parts_of_kind, restore
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.runtime.warning import warn_user

MANY_TRIALS = 5
TRIALS_KEY = b"trials"
SUMMED_TRIALS = (
    "These {} series are scored at the same theta, as sbi's own potential scores iid trials. "
    "It adds up their log ratios, and with them the fit's error, which is the same in all, so "
    "its posterior is too narrow. SignatuRE(prior).build_posterior(estimator) allows for "
    "that, and its potential_fn serves any sampler."
)


class KernelRatioEstimator(HoldsFit, RatioEstimator):
    """What `train` returns: log r(θ, x) = log p(x | θ) - log p(x), differentiable in θ.

    `estimator(theta, x)` pairs row i of theta with series i, as in sbi. A series is
    encoded once, however often sbi repeats it.
    """

    embedding_net_x: SeriesEncoder
    theta_shape: tuple[int, ...]
    x_shape: tuple[int, ...]
    caveats = Caveats()
    _checked: frozenset[bytes] = frozenset()

    def __init__(
        self,
        model: RatioModel,
        series_format: SeriesFormat,
        envelope: Envelope,
        theta_shape: tuple[int, ...],
        x_shape: tuple[int, ...],
        caveats: Caveats | None = None,
    ) -> None:
        encoder = SeriesEncoder(model, series_format, envelope)
        super().__init__(nn.Identity(), theta_shape, x_shape, embedding_net_x=encoder)
        # sbi finds the device through a parameter, and its trainers need one to train.
        self.offset = nn.Parameter(torch.zeros(()), requires_grad=False)
        self.caveats = caveats or Caveats()

    @classmethod
    def of(cls, model: Model) -> "KernelRatioEstimator":
        return cls(*vars(model).values())

    @property
    def fitted(self) -> Model:
        """The model that this adapts to sbi."""
        encoder, shapes = self.embedding_net_x, (tuple(self.theta_shape), tuple(self.x_shape))
        return Model(encoder.model, encoder.format, encoder.envelope, *shapes, self.caveats)

    @property
    def model(self) -> RatioModel:
        return self.embedding_net_x.model

    @property
    def embedding_net(self) -> nn.Module:
        """The name under which sbi's misspecification test looks for the encoder."""
        return self.embedding_net_x

    def encode(self, x: Any) -> Tensor:
        """One row of codes for each series of an observation or a batch."""
        return self.embedding_net_x(x)

    @single_threaded()
    def warn_about(self, x: Tensor, is_batch: bool = False) -> None:
        """Warn, once for each observation, if the fit cannot vouch for it.

        A batch holds an observation in each row, and gets one warning for them all.
        """
        messages = {}
        for row, one in enumerate(x.split(1) if is_batch else [x]):
            if (key := key_of(one.detach().cpu().numpy())) not in self._checked:
                messages[row] = self.fitted.complaint(self.fitted.read(one))
                self._checked = self._checked | {key}
                self._warn_about_trials(len(self.fitted.read(one)))
        if odd := {row: message for row, message in messages.items() if message}:
            warn_user(about_batch(odd, len(x)) if is_batch and len(x) > 1 else odd[0])

    @single_threaded()
    def log_ratio_of_codes(self, theta: Tensor, codes: Tensor, paired: bool) -> Tensor:
        """Score theta `(m, P)`: row by row against m codes, or against all as trials."""
        if theta.shape[1:] != tuple(self.theta_shape):
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}; expected (n, {self.theta_shape[0]})."
            )
        return self.fitted.log_ratio(theta, codes, paired) + self.offset

    def unnormalized_log_ratio(self, theta: Tensor, x: Tensor) -> Tensor:
        theta, x = torch.as_tensor(theta), torch.as_tensor(x)
        batch_shape = theta.shape[:-1]
        series_shape = x.shape[len(batch_shape) :]
        if x.shape[: len(batch_shape)] != batch_shape or len(series_shape) not in (
            1,
            2,
        ):
            raise ValueError(
                f"theta has shape {tuple(theta.shape)} and x has {tuple(x.shape)}. "
                "Expected one series for each row of theta; use x.expand to repeat one."
            )
        if len(series_shape) == 1:
            x = x.unsqueeze(-2 if self.embedding_net_x.format.channels_first else -1)
        x = x if x.dtype == torch.float64 else x.float()
        distinct, place = collapse_repeats(x.reshape(-1, *x.shape[-2:]))
        if len(distinct) == 1 and len(place) > 1:  # As sbi's own posteriors call it.
            self.warn_about(distinct)
        codes, paired = self.encode(distinct), len(distinct) > 1
        rows = theta.reshape(-1, theta.shape[-1])
        if len(distinct) >= MANY_TRIALS and _are_trials(rows, place):
            self._warn_about_sums(len(distinct))
        log_ratio = self.log_ratio_of_codes(rows, codes[place] if paired else codes, paired)
        return log_ratio.reshape(batch_shape)

    def _warn_about_trials(self, count: int) -> None:
        decisions = self.caveats.decisions
        if decisions and (said := decisions.too_many_trials(count)):
            warn_user(f"{said}: add simulations.")

    def _warn_about_sums(self, num_trials: int) -> None:
        """Warn once. For the paper's recipe and for an emulator, our potential sums too."""
        decisions = self.caveats.decisions
        is_pooled = decisions and decisions.parts and not decisions.is_deterministic
        if is_pooled and TRIALS_KEY not in self._checked:
            self._checked = self._checked | {TRIALS_KEY}
            warn_user(SUMMED_TRIALS.format(num_trials))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, atomically, for `sbi_signature.load`.

        Args:
            path: The file. It holds neither the prior, nor the runs, nor any code.
        """
        write_parts(self._parts(), path)

    def _parts(self) -> dict[str, Any]:
        encoder = self.embedding_net_x
        return {
            "model": encoder.model,
            "series_format": encoder.format,
            "envelope": encoder.envelope,
            "theta_shape": tuple(self.theta_shape),
            "x_shape": tuple(self.x_shape),
            "offset": self.offset.item(),
            "caveats": self.caveats,
        }

    def _take(self, **parts: Any) -> None:
        other = _build(**parts)  # The offset is a parameter, so torch restores it.
        other._attach(self._function, self._customs)
        self.embedding_net_x = other.embedding_net_x
        self.caveats = other.caveats
        self._checked = frozenset()
        self._input_shape, self._condition_shape = other.input_shape, other.condition_shape

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle through the file format, so that internal classes are free to move."""
        state = to_bytes(self._parts()), self.offset.requires_grad
        summaries = None if self._function is None else cloudpickle.dumps(self._function)
        return restore, ("unpickle", *state, summaries, self._customs)

    @property
    def _function(self) -> Any:
        return self.caveats.summaries and self.caveats.summaries.function

    @property
    def _customs(self) -> list[Custom | None]:
        return [one.custom for one in parts_of_kind([self.model, self.caveats], Density)]

    def _attach(self, function: Any, noise: Any) -> "KernelRatioEstimator":
        """Give the user's summaries and noise back to a fit that was read from a file."""
        for summaries in parts_of_kind([self.model, self.caveats], Summaries):
            summaries.attach(function)
        for density in parts_of_kind([self.model, self.caveats], Density):
            attach(density, noise)
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "KernelRatioEstimator":
        """A fitted model never changes, so copies share it."""
        return _build(**self._parts()).requires_grad_(self.offset.requires_grad)


def _are_trials(theta: Tensor, place: Tensor) -> bool:
    """Whether every series meets the same rows of theta. `place` numbers each row's series."""
    size = int(place.bincount().min())
    if len(theta) % size:
        return False
    blocks = theta.reshape(-1, size, theta.shape[1])
    return bool((blocks == blocks[0]).all())


def _build(offset: float, **parts: Any) -> KernelRatioEstimator:
    estimator = KernelRatioEstimator(**parts)
    estimator.offset.fill_(offset)
    return estimator


@opens("unpickle")
def unpickle(
    data: bytes, trainable: bool, summaries: bytes | None = None, noise: Any = None
) -> KernelRatioEstimator:
    return (
        from_bytes(data, _build)
        ._attach(summaries and pickle.loads(summaries), noise)
        .requires_grad_(trainable)
    )


def load(
    path: str | PathLike[str], summaries: Any = None, noise: Any = None
) -> KernelRatioEstimator:
    """Read an estimator that `estimator.save` wrote. No code in the file is run.

    Args:
        path: The file, from this release or an earlier one.
        summaries: The function that the fit was made with, if it had one.
        noise: The `noise` that the fit was made with, if that held a `Custom`.

    Returns:
        The estimator, for `SignatuRE(prior).build_posterior(estimator)`.

    Raises:
        ValueError: If the file is truncated, is not a saved fit, or is from a later release.

    Example:
        >>> from sbi_signature import SignatuRE, load
        >>> from sbi_signature.tasks import get_task
        >>> task = get_task("ou")
        >>> theta = task.prior.sample((40,))
        >>> inference = SignatuRE(task.prior).append_simulations(theta, task.simulator(theta))
        >>> inference.train().save("fit.sbisig")
        >>> posterior = SignatuRE(task.prior).build_posterior(load("fit.sbisig"))
    """
    return read_parts(path, _build)._attach(summaries, noise)
