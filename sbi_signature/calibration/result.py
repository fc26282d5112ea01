"""What `calibrate` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from sbi_signature.calibration.exporting import as_arviz, require_arviz
from sbi_signature.calibration.failures import describe_failures
from sbi_signature.calibration.plots import (
    Fitted,
    fit_panel,
    posterior_panel,
    progress_panel,
    whole_figure,
)
from sbi_signature.calibration.scenario import Calling, Scenario
from sbi_signature.calibration.summary import (
    Interval,
    Summary,
    contraction_of,
    is_like_prior,
    require_level,
)
from sbi_signature.data.clock import finite
from sbi_signature.models.likelihood import ChannelNoise
from sbi_signature.parameters.naming import Naming
from sbi_signature.parameters.priors import snap, whole_columns
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.plugin.trainers.forecasting import posterior_given
from sbi_signature.plugin.trainers.kernel import KernelTrainer, adopt, study_of
from sbi_signature.runtime.limits import MAX_SIMULATIONS, require_count
from sbi_signature.runtime.saving import PicklesByName, opener_of
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.runtime.warning import warn_user
from sbi_signature.samplers.bridge import Estimate
from sbi_signature.study.checks.concerns import find_concerns
from sbi_signature.study.design.history import History, beliefs
from sbi_signature.study.design.targeting import QUANTILES
from sbi_signature.study.fits.fit import Fit
from sbi_signature.study.prediction.drawing import Data
from sbi_signature.study.prediction.forecast import Forecast
from sbi_signature.study.prediction.predictor import NUM_DRAWS, Predictor
from sbi_signature.study.study import Trained

NUM_SAMPLES = 2000
NUM_NOISE_DRAWS = NUM_REPLICATES = 300
NUM_PRIOR_DRAWS = 50_000  # Its quantiles are then good to about 1% of its sd.
NUM_SCENARIO_RUNS = 50


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(PicklesByName):
    """What `calibrate` returns: the posterior of one observation, and of no other.

    Attributes:
        samples: `(2000, P)`, with the columns in the prior's order.
        posterior: sbi's posterior, with the observation as its default.
        inference: The trainer, for `diagnose` and for more runs.
    """

    samples: Tensor
    posterior: Any
    inference: KernelTrainer
    _estimator: KernelRatioEstimator
    _history: History
    _counts: tuple[int, int]
    _remarks: tuple[str, ...] = ()
    _concerns: tuple[tuple[str, str], ...] = ()
    _calling: Calling = Calling()
    _evidence: tuple[float, float] | str = "an earlier release made this result"

    @classmethod
    @single_threaded()
    def of(
        cls, inference: KernelTrainer, trained: Trained, calling: Calling, remarks: list[str]
    ) -> "Calibration":
        fit, study, estimator = trained.fit, study_of(inference), adopt(inference, trained)
        with seeded(calling.seed):
            posterior = inference.build_posterior(sample_with="importance")
            fit.samples = samples = posterior.sample((NUM_SAMPLES,))
            evidence = fit.log_evidence(samples)
        history = beliefs(store := study.store, fit.setting.target)
        history[store.num_runs] = np.quantile(samples, QUANTILES, 0)
        history = dict(sorted(history.items()))
        concerns = find_concerns(fit, samples)
        for key, sentence in concerns.items():
            warn_user(f"{key}: {sentence}")
        counts = store.num_runs, store.num_runs - store.num_valid
        own_error = fit.own_error().in_words(study.parameter_names)
        said = (own_error, *describe_failures(study), *remarks), tuple(concerns.items())
        plain = evidence if isinstance(evidence, str) else evidence[:]
        return cls(
            samples, posterior, inference, estimator, history, counts, *said, calling, plain
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_old = "_estimator" not in state
        vars(self).update(
            opener_of("calibration without an estimator")(state) if is_old else state
        )

    def summary(self, level: float = 0.9) -> Summary:
        """Each parameter's median and interval beside its prior's, and what the fit found.

        Args:
            level: The mass of the central intervals.

        Returns:
            A `Summary`, which prints as a table.
        """
        require_level(level)
        names = self.inference.parameter_names
        draws, prior = self.samples.double().numpy().T, self._prior_draws().T
        fit = self._fit()
        noise = fit.noise_of(self.samples[:NUM_NOISE_DRAWS])
        decisions = fit.model.caveats.decisions
        remarks = (
            []
            if decisions is None
            else [decisions.matched, *decisions.lines(), *decisions.doubts]
        )
        remarks += [
            f"The noise in {fit.model.format.label(c)} is {one.form}."
            for c, one in noise.items()
            if one.form
        ]
        sizes = {
            self._noise_label(noise, c, name): (name, Interval.of(size, level))
            for c, one in noise.items()
            for name, size in one.sizes.items()
        }
        complaint = fit.complaint()
        if complaint and complaint not in dict(self._concerns).values():
            remarks.append(complaint)
        if isinstance(evidence := self._log_evidence, str):
            remarks.append(f"There is no log evidence, since {evidence}.")
        else:
            remarks.append(f"The log evidence is {evidence.value:.2f} ± {evidence.error:.2g}.")
        return Summary(
            {name: Interval.of(one, level) for name, one in zip(names, draws, strict=True)},
            *self._counts,
            {label: interval for label, (_, interval) in sizes.items()},
            (
                *self._remarks,
                *remarks,
                "The runs were chosen for this x_o, and the posterior holds for it alone.",
            ),
            tuple(name for name, _ in sizes.values()),
            self._concerns,
            float(level),
            tuple(Interval.of(one, level) for one in prior),
            tuple(map(contraction_of, draws, prior)),
            tuple(compress(names, map(is_like_prior, draws, prior))),
            self._named(fit.best_run),
            None if isinstance(evidence, str) else evidence,
        )

    def to_pandas(self) -> pd.DataFrame:
        """The draws as a DataFrame, with a column for each parameter."""
        names = list(self.inference.parameter_names)
        return pd.DataFrame(self.samples.double().numpy(), columns=names).rename_axis("draw")

    def predict(
        self,
        simulator: Callable[..., Any] | None = None,
        n: int | None = None,
        *,
        x_o: Any = None,
        since: Any = None,
        noise: bool = True,
        aggregate: bool = False,
    ) -> Forecast:
        """The simulator's whole output given x_o, at every time and channel of its runs.

        Args:
            simulator: Without one, no new runs are made. With one, such as a scenario, it is
                run at draws from the posterior, on the workers of `calibrate`. No budget or
                folder counts those runs. Either way, a series goes on from the data.
            n: The draws: by default 1,000, or 50 runs of a simulator.
            x_o: Other data that the runs cover, such as a shorter or a longer stretch.
            since: The first time at which `simulator` differs from the calibrated one. By
                default up to three stored runs are replayed to find it. "start" gives plain
                runs, which know of the data only through theta.
            noise: Whether the measured channels get the noise of the measurement.
            aggregate: Give totals or means over periods like those of x_o.

        Returns:
            A `Forecast`. Two scenarios with the same `n` can be subtracted.

        Raises:
            RuntimeError: If over a twentieth of the runs fail. `error.forecast` has the rest.
        """
        n = (NUM_DRAWS if simulator is None else NUM_SCENARIO_RUNS) if n is None else n
        require_count("n", n, 1, MAX_SIMULATIONS)
        if not (simulator is None or callable(simulator)):
            raise TypeError(
                f"simulator must be a function of theta, got {type(simulator).__name__}. For a "
                "forecast from other data, use predict(x_o=...)."
            )
        if simulator is None and since is not None:
            raise ValueError(
                "since needs a scenario. To forecast from earlier data, use predict(x_o=...)."
            )
        study = study_of(self.inference)
        if x_o is None:
            fit, samples = self._fit(), self.samples
        else:
            fit, samples = posterior_given(self.inference, study, x_o)
        predictor = Predictor(fit, samples, noise, aggregate)
        if simulator is None:
            return predictor.from_runs(n)
        return Scenario(simulator, self._calling, study, predictor).forecast(n, since)

    def plot(self, panel: str | None = None, *, figure: Any = None) -> Any:
        """Draw the posterior, x_o over its predictive bands, the progress and any concerns.

        Args:
            panel: "posterior", "fit" or "progress", to draw that one alone.
            figure: A matplotlib figure or subfigure to draw into. By default a new one.

        Returns:
            The figure.
        """
        names, draws = self.inference.parameter_names, self.samples.double().numpy()
        panels = {
            "posterior": lambda: posterior_panel(names, draws, self._prior_draws()),
            "fit": lambda: fit_panel(self._fitted_channels()),
            "progress": lambda: progress_panel(names, self._history),
        }
        if panel is None:
            left, upper, lower = (make() for make in panels.values())
            return whole_figure(left, upper, lower, dict(self._concerns)).plot(figure)
        if not isinstance(panel, str) or panel not in panels:
            raise ValueError(f'panel must be "posterior", "fit" or "progress", got {panel!r}.')
        return panels[panel]().plot(figure)

    def _fitted_channels(self) -> list[Fitted]:
        fit, channels = self._fit(), []
        observation = fit.setting.match.observation
        replicates = Predictor(fit, self.samples[:NUM_REPLICATES]).replicates()
        for c in range(len(observation.channels)):
            trials, steps = np.nonzero(observation.is_measured[..., c])
            times = observation.clock.as_given(finite(observation.times)[steps]).to_numpy()
            data = Data(times, observation.values[trials, steps, c])
            channels.append(Fitted(self._channel(c), data, replicates[:, trials, steps, c]))
        return channels

    def to_arviz(self) -> Any:
        """ArviZ data: the posterior, the prior, x_o and posterior predictive draws of it.

        The draws are one chain, since no R-hat could judge them. The attributes hold the seed,
        the number of runs and any concerns.
        """
        arviz, fit = require_arviz(self.inference.parameter_names), self._fit()
        posterior, observation = self.to_pandas(), fit.setting.match.observation
        prior = pd.DataFrame(self._prior_draws()[: len(posterior)], columns=posterior.columns)
        attributes = {
            "inference_library": "sbi_signature",
            "seed": int(self._calling.seed),
            "num_simulations": self._counts[0],
            "num_failed": self._counts[1],
            "concerns": "\n".join(f"{key}: {sentence}" for key, sentence in self._concerns),
        }
        draws = {"posterior": posterior, "prior": prior}
        channels = list(map(self._channel, range(len(observation.channels))))
        replicates = Predictor(fit, self.samples).replicates()
        return as_arviz(arviz, draws, observation, channels, replicates, attributes)

    def _fit(self) -> Fit:
        return study_of(self.inference).fit_of(self._estimator.fitted)

    @property
    def _log_evidence(self) -> Estimate | str:
        return self._evidence if isinstance(self._evidence, str) else Estimate(*self._evidence)

    def _prior_draws(self) -> np.ndarray:
        prior = study_of(self.inference).required_prior("A calibration")
        with seeded(self._calling.seed):
            return snap(prior, prior.sample((NUM_PRIOR_DRAWS,))).double().numpy()

    def _named(self, theta: Tensor | None) -> dict[str, Any] | None:
        """As a simulator gets it under a dict prior."""
        if theta is None:
            return None
        naming = Naming(self.inference.parameter_names, self._calling.vectors)
        values = naming.as_dict(
            theta.numpy(), whole_columns(study_of(self.inference).prior).numpy()
        )
        return {name: value if value.ndim else value.item() for name, value in values.items()}

    def _noise_label(self, noise: dict[int, ChannelNoise], c: int, name: str) -> str:
        """A channel's first size goes by the channel, a `Custom`'s parameter by its name."""
        if name in noise[c].priors and sum(name in one.priors for one in noise.values()) == 1:
            return name
        is_first = not noise[c].priors and name == next(iter(noise[c].sizes))
        return self._channel(c) + f", {name}" * (not is_first)

    def _channel(self, index: int) -> str:
        names = self._estimator.fitted.format.channel_names
        return names[index] if names else f"channel {index}"

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
