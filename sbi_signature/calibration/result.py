"""What `calibrate` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.calibration.failures import describe_failures
from sbi_signature.calibration.plots import Predictive, plot_calibration
from sbi_signature.calibration.summary import Interval, Summary, is_still_moving
from sbi_signature.design.targeting import QUANTILES
from sbi_signature.estimators.ratio import KernelRatioEstimator
from sbi_signature.likelihoods.interface import ChannelNoise
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.trainers.kernel import KernelTrainer, study_of

NUM_SAMPLES = 2000
NUM_NOISE_DRAWS = 300
NUM_NEAREST = 20  # Runs that the plot lays x_o over.


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The posterior of one observation. It holds for that observation alone.

    Attributes:
        samples: `(2000, P)`, with the columns in the prior's order.
        posterior: sbi's posterior, with the observation as its default.
        inference: The trainer, for `diagnose` and for more runs.
    """

    samples: Tensor
    posterior: Any
    inference: KernelTrainer
    _history: dict[int, np.ndarray]
    _counts: tuple[int, int]
    _remarks: tuple[str, ...] = ()

    @classmethod
    def of(cls, inference: KernelTrainer, seed: int, remarks: list[str]) -> "Calibration":
        with seeded(seed):
            posterior = inference.build_posterior(sample_with="importance")
            samples = posterior.sample((NUM_SAMPLES,))
        ledger, store = study_of(inference).ledger, study_of(inference).store
        target = posterior.potential_fn.ratio_estimator.caveats.target
        mine = (one for one in ledger.results.values() if one.target == target)
        history = {one.num_known: one.belief for one in mine if one.belief is not None}
        history[store.num_runs] = np.quantile(samples, QUANTILES, 0)
        counts = store.num_runs, store.num_runs - store.num_valid
        said = *describe_failures(study_of(inference)), *remarks
        return cls(samples, posterior, inference, dict(sorted(history.items())), counts, said)

    def summary(self) -> Summary:
        """Each parameter's median and 90% interval, the runs used, and any inferred noise."""
        columns = zip(self.inference.parameter_names, self.samples.numpy().T, strict=True)
        encoder, noise = self._estimator.embedding_net_x, self._noise()
        decisions = self._estimator.caveats.decisions
        remarks = (
            []
            if decisions is None
            else [decisions.matched, *decisions.lines(), *decisions.doubts]
        )
        remarks += [
            f"The noise in {encoder.format.label(c)} is {one.form}."
            for c, one in noise.items()
            if one.form
        ]
        sizes = {
            self._channel(c) + f", {name}" * (place > 0): (name, Interval.of(draws))
            for c, one in noise.items()
            for place, (name, draws) in enumerate(one.sizes.items())
        }
        if complaint := self._estimator.caveats.about(self.posterior.default_x, encoder):
            remarks.append(complaint)
        return Summary(
            {name: Interval.of(column) for name, column in columns},
            *self._counts,
            is_still_moving(list(self._history.values())),
            {label: interval for label, (_, interval) in sizes.items()},
            (
                *self._remarks,
                *remarks,
                "The runs were chosen for this x_o, and the posterior holds for it alone.",
            ),
            tuple(name for name, _ in sizes.values()),
        )

    def plot(self) -> Any:
        """A figure: the corner plot, x_o over the nearest runs, and the narrowing by round."""
        encoder = self._estimator.embedding_net_x
        study = study_of(self.inference)
        selection, _ = study.selection(0, None)
        theta, x, failed, _, _ = selection.runs
        nearest = self.posterior.potential(torch.from_numpy(theta[~failed])).argsort(
            descending=True
        )
        runs = selection.format.to_batch(x[~failed][nearest[:NUM_NEAREST].numpy()])
        x_o = encoder.admit(self.posterior.default_x)
        errors = {c: one.errors for c, one in self._noise().items()}
        channels = [self._channel(c) for c in range(x_o.values.shape[2])]
        predictive = Predictive(
            x_o, runs, errors, channels, selection.format.time_channel is not None
        )
        return plot_calibration(
            self.samples, self.inference.parameter_names, predictive, self._history
        )

    def to_arviz(self) -> Any:
        """The samples as ArviZ data. They are independent, so they are dealt into 4 chains."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: run `pip install arviz`.") from error
        chains = self.samples.numpy().reshape(4, -1, self.samples.shape[1])
        draws = {name: chains[..., i] for i, name in enumerate(self.inference.parameter_names)}
        if taken := [name for name in draws if name in ("chain", "draw") or "/" in name]:
            raise ValueError(
                f"ArviZ cannot hold a parameter named {taken[0]!r}, since it keeps 'chain', "
                "'draw' and '/' for itself. Rename it in the prior, or use `samples`."
            )
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws)
        return arviz.from_dict({"posterior": draws})

    @property
    def _estimator(self) -> KernelRatioEstimator:
        return self.posterior.potential_fn.ratio_estimator

    def _channel(self, index: int) -> str:
        names = self._estimator.embedding_net_x.format.channel_names
        return names[index] if names else f"channel {index}"

    @single_threaded()
    def _noise(self) -> dict[int, ChannelNoise]:
        """By channel, for the first trial. Empty if the fit inferred none."""
        model, scores = self._estimator.caveats.noise_model, self._estimator.caveats.scores
        if model is None or scores is None:
            return {}
        x_o = self._estimator.embedding_net_x.admit(self.posterior.default_x)
        return model.noise_of(
            x_o, scores(self.samples[:NUM_NOISE_DRAWS]), np.random.default_rng(0)
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
