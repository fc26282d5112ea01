"""What our posteriors add to all of sbi's: reading x, warnings and a normalised density."""

import warnings
from typing import Any

from torch import Tensor

from sbi_signature.data.theta import label_parameters
from sbi_signature.models.coverage import coverage_warning
from sbi_signature.parameters.priors import snap, whole_columns
from sbi_signature.plugin.estimators.encoder import key_of
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.plugin.posteriors.potential import KernelPotential
from sbi_signature.runtime.saving import PicklesByName
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.runtime.warning import warn_user
from sbi_signature.samplers.bridge import log_normaliser
from sbi_signature.samplers.jumps import FittedProposal

MIN_CANDIDATES = 5000  # Fewer would often miss a sharp posterior's second mode.
MIN_LEVELS = 10  # Distinct values of a parameter, among many distinct draws.
NUM_PRIOR_DRAWS = 4000  # They measure a gap in the design to 1%.


class ReadsSeries(PicklesByName):
    """Mixed in before an sbi posterior: it reads x as the simulations were read."""

    potential_fn: Any
    _is_design_checked = False

    @property
    def _estimator(self) -> KernelRatioEstimator | None:
        is_ours = isinstance(self.potential_fn, KernelPotential)
        return self.potential_fn.ratio_estimator if is_ours else None

    def _process_x(self, x: Any) -> Tensor:
        if self._estimator is None or x is None:
            return super()._process_x(x)  # type: ignore[misc]
        encoder = self._estimator.embedding_net_x
        encoder.fitted.read(x)  # Refuses what can be no observation.
        return encoder.with_batch_axis(x)

    def _checked(self, x: Any, batched: bool = False) -> Tensor:
        """The observation, after any warning that the fit has about it."""
        x = self._x_else_default_x(x)  # type: ignore[attr-defined]
        if self._estimator is not None:
            self._estimator.warn_about(x, batched)
            self._check_design(self._estimator)
        return x

    def _check_design(self, estimator: KernelRatioEstimator) -> None:
        """Warn once if the runs leave out a part of this prior, which may not be the fit's."""
        decisions, potential = estimator.caveats.decisions, self.potential_fn
        if self._is_design_checked or decisions is None or decisions.design is None:
            return
        self._is_design_checked = True
        with seeded(0):
            draws = snap(potential.prior, potential.prior.sample((NUM_PRIOR_DRAWS,)))
        ordered = draws[:, potential.order or slice(None)].numpy()
        names = estimator.caveats.parameter_names or potential.names
        labels = label_parameters(names, draws.shape[1])
        if message := coverage_warning(decisions.design, decisions.num_first, ordered, labels):
            warn_user(message)

    def _snapped(self, theta: Tensor) -> Tensor:
        prior, rows = self.potential_fn.prior, theta.reshape(-1, theta.shape[-1])
        is_whole = whole_columns(prior)
        num_rows = len(rows.unique(dim=0)) if rows.shape[1] > 1 else len(rows)
        for index, column in enumerate(rows.T if num_rows >= 20 * MIN_LEVELS else ()):
            if not is_whole[index] and len(levels := column.unique()) < MIN_LEVELS:
                names = self.potential_fn.__dict__.get("names")
                warnings.warn(
                    f"The draws of {label_parameters(names, rows.shape[1])[index]} take only "
                    f"{len(levels)} value(s) near {float(levels[0]):.9g}: float32, in which "
                    "sbi holds theta, is too coarse for this posterior. Narrow its prior, "
                    "and subtract an offset that the simulator adds back.",
                    stacklevel=4,
                )
        return snap(prior, theta)

    @single_threaded()
    def sample(self, sample_shape: Any = (), x: Any = None, *args: Any, **options: Any) -> Any:
        return self._snapped(self._sample(sample_shape, self._checked(x), *args, **options))

    def _sample(self, *args: Any, **options: Any) -> Tensor:
        return super().sample(*args, **options)  # type: ignore[misc]

    @single_threaded()
    def map(self, *args: Any, **options: Any) -> Tensor:
        self._checked(None)
        return self._snapped(super().map(*args, **options))  # type: ignore[misc]

    def _map_inits(self, init_method: Any, count: int, *args: Any, **options: Any) -> Tensor:
        """Prior draws would start the climb far from a sharp peak."""
        if isinstance(init_method, str) and init_method == "proposal":
            return FittedProposal(
                self.potential_fn, self.potential_fn.prior, MIN_CANDIDATES
            ).draws[:count]
        return super()._map_inits(init_method, count, *args, **options)  # type: ignore[misc]


class Normalised(ReadsSeries):
    """For the posteriors whose density is the potential, less a constant for each x."""

    _constant: tuple[Any, float] = (None, 0.0)

    @single_threaded()
    def log_prob(
        self,
        theta: Tensor,
        x: Any = None,
        track_gradients: bool = False,
        normalization_constant_params: dict[str, Any] | None = None,
    ) -> Tensor:
        """The normalised log density, which for whole numbers is their log probability.

        The first call for each x estimates a constant, at about the cost of one `sample`.

        Args:
            theta: `(n, P)`.
            x: The observation, if not the default.
            track_gradients: Whether the result is differentiable in theta.
            normalization_constant_params: `num_samples` and `force_update`, as in sbi.
        """
        constant = self._log_constant(x, **normalization_constant_params or {})
        theta = self._theta_batched(theta).to(self._device)  # type: ignore[attr-defined]
        return self.potential_fn(theta, track_gradients=track_gradients) - constant

    def _log_constant(
        self, x: Any, num_samples: int = MIN_CANDIDATES, force_update: bool = False
    ) -> float:
        """It also binds the potential to x. sbi's prior draws would miss a sharp posterior."""
        x = self._checked(x)
        self.potential_fn = self._bind_iid(x)  # type: ignore[attr-defined]
        key = key_of(x.detach().cpu().numpy()), num_samples
        if force_update or key != self._constant[0]:
            potential = self.potential_fn
            with seeded(None if force_update else 0):
                self._constant = key, log_normaliser(potential, potential.prior, num_samples)
        return self._constant[1]
