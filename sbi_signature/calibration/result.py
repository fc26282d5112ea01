"""What `calibrate` returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.calibration.concerns import NUM_NEAREST, find_concerns, nearest_runs
from sbi_signature.calibration.failures import describe_failures
from sbi_signature.calibration.plots import Fitted, plot_calibration
from sbi_signature.calibration.scenario import Calling, run_scenario
from sbi_signature.calibration.summary import Interval, Summary, is_still_moving
from sbi_signature.data.grid import on_grid
from sbi_signature.models.likelihood import ChannelNoise
from sbi_signature.noise.stating import Measured
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.plugin.trainers.kernel import KernelTrainer, study_of
from sbi_signature.runs.selecting import SelectingStore
from sbi_signature.runtime.limits import MAX_SIMULATIONS, require_count
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.runtime.warning import warn_user
from sbi_signature.study.design.targeting import QUANTILES
from sbi_signature.study.prediction.canvas import as_times
from sbi_signature.study.prediction.forecast import Data, Forecast
from sbi_signature.study.prediction.predictor import Predictor

NUM_SAMPLES = 2000
NUM_NOISE_DRAWS = 300
MIN_PREDICTED = 200  # They also outline the posterior, however few are asked for.
NUM_PREDICTED, NUM_SCENARIO_RUNS = 1000, 50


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
    _concerns: tuple[tuple[str, str], ...] = ()
    _calling: Calling = Calling()

    @classmethod
    @single_threaded()
    def of(
        cls, inference: KernelTrainer, calling: Calling, remarks: list[str]
    ) -> "Calibration":
        with seeded(calling.seed):
            posterior = inference.build_posterior(sample_with="importance")
            samples = posterior.sample((NUM_SAMPLES,))
        ledger, store = study_of(inference).ledger, study_of(inference).store
        target = posterior.potential_fn.ratio_estimator.caveats.target
        mine = (one for one in ledger.results.values() if one.target == target)
        history = {one.num_known: one.belief for one in mine if one.belief is not None}
        history[store.num_runs] = np.quantile(samples, QUANTILES, 0)
        counts = store.num_runs, store.num_runs - store.num_valid
        said = *describe_failures(study_of(inference)), *remarks
        history, estimator = (
            dict(sorted(history.items())),
            posterior.potential_fn.ratio_estimator,
        )
        nearest = nearest_runs(study_of(inference), estimator, posterior.potential, NUM_NEAREST)
        concerns = find_concerns(study_of(inference), estimator, samples, history, nearest)
        for key, sentence in concerns.items():
            warn_user(f"{key}: {sentence}")
        return cls(
            samples,
            posterior,
            inference,
            history,
            counts,
            said,
            tuple(concerns.items()),
            calling,
        )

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
        complaint = self._estimator.caveats.about(self.posterior.default_x, encoder)
        if complaint and complaint not in dict(self._concerns).values():
            remarks.append(complaint)
        return Summary(
            {name: Interval.of(column) for name, column in columns},
            *self._counts,
            self._is_still_moving(),
            {label: interval for label, (_, interval) in sizes.items()},
            (
                *self._remarks,
                *remarks,
                "The runs were chosen for this x_o, and the posterior holds for it alone.",
            ),
            tuple(name for name, _ in sizes.values()),
            self._concerns,
        )

    def predict(
        self,
        simulator: Callable[..., Any] | None = None,
        n: int | None = None,
        *,
        noise: bool = True,
    ) -> Forecast:
        """The simulator's whole output given x_o, at every time and channel of its runs.

        Args:
            simulator: Without one, no new runs are made, and a wandering series goes on from
                where the data end. With one, such as a scenario, it is run at draws from the
                posterior, on the workers of `calibrate`. No budget or folder counts those runs.
            n: The draws: by default 1,000, or 50 runs of a simulator.
            noise: Whether the measured channels get the noise of the measurement.
        """
        n = (NUM_PREDICTED if simulator is None else NUM_SCENARIO_RUNS) if n is None else n
        require_count("n", n, 1, MAX_SIMULATIONS)
        study, rng = study_of(self.inference), np.random.default_rng([self._calling.seed, 3])
        if simulator is None:
            theta = self.samples[np.arange(max(n, MIN_PREDICTED)) % len(self.samples)]
            with single_threaded(), torch.no_grad():
                predictor = Predictor(study, self._estimator, theta, rng)
                forecast = predictor.from_runs(noise, "misfit" in dict(self._concerns))
            return replace(forecast, samples=forecast.samples[:n])
        theta = self.samples[np.arange(n) % len(self.samples)]
        runs, causes = run_scenario(simulator, self._calling, study, theta)
        with single_threaded():
            forecast = Predictor(study, self._estimator, theta, rng).from_scenario(runs, noise)
        if forecast.num_failed:
            warn_user(
                f"{forecast.num_failed} of the {n} runs failed{f' ({causes})' * bool(causes)}, "
                "so the forecast holds only for the theta that the scenario survives."
            )
        return forecast

    def plot(self) -> Any:
        """A figure: the posterior, x_o over the nearest runs, and any concerns."""
        study = study_of(self.inference)
        assert isinstance(study.store, SelectingStore)
        _, runs, x_o = nearest_runs(
            study, self._estimator, self.posterior.potential, NUM_NEAREST
        )
        observation, grid = (
            study.store.match.observation,
            Measured.of_match(study.store.match).grid,
        )
        values, noise, channels = (
            on_grid(runs.values, runs.times, grid).values,
            self._noise(),
            [],
        )
        for c in range(values.shape[2]):
            trials, steps = np.nonzero(observation.is_measured[..., c])
            times = as_times(observation.times[steps], observation.vocabulary.unit)
            draws = values[:, steps, c]
            if c in noise:
                places = np.searchsorted(x_o.times[0], grid[steps]).clip(max=x_o.lengths[0] - 1)
                errors = noise[c].errors[:, places]
                draws = np.resize(draws, errors.shape) + errors
            data = Data(times, observation.values[trials, steps, c])
            channels.append(Fitted(self._channel(c), data, draws, c in noise))
        names = self.inference.parameter_names
        return plot_calibration(
            self.samples, names, channels, self._history, dict(self._concerns)
        )

    def to_arviz(self) -> Any:
        """The samples as ArviZ data. They are one chain, since no R-hat could judge them."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: run `pip install arviz`.") from error
        chains = self.samples.numpy()[None]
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

    def _is_still_moving(self) -> bool | None:
        """The rounds of a search give only rough posteriors, so there its runs are asked."""
        is_moving = is_still_moving(list(self._history.values()))
        if is_moving is None or self._estimator.caveats.verdict is None:
            return is_moving
        return "unfinished" in dict(self._concerns)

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
