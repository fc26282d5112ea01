"""sbi's append, train and build_posterior, as a front on a study."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import numpy as np
import torch
from sbi.inference import NRE_A
from torch import Tensor

from sbi_signature.data.roles import Options
from sbi_signature.kernels import K2Kernel, SignatureKernel, goursat
from sbi_signature.models.paper.recipe import PaperRecipe
from sbi_signature.models.pool.recipe import DefaultRecipe
from sbi_signature.models.ratio.summaries import Summaries
from sbi_signature.parameters.priors import names_of
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.plugin.posteriors.potential import KernelPotential
from sbi_signature.plugin.trainers.forecasting import posterior_to_forecast
from sbi_signature.plugin.trainers.sbi_private import SbiHooks, set_estimator, tracker_of
from sbi_signature.runs.proposals import TOO_FEW_DIGITS, are_alike_in_six_digits
from sbi_signature.runs.selection import as_appended
from sbi_signature.runtime.compiling import require_cache
from sbi_signature.runtime.limits import MAX_SIMULATIONS, require_count
from sbi_signature.runtime.progress import progress_bar
from sbi_signature.runtime.saving import PicklesByName, opener_of
from sbi_signature.runtime.seeding import seeded
from sbi_signature.study.diagnostics.report import Report
from sbi_signature.study.prediction.forecast import Forecast
from sbi_signature.study.prediction.predictor import NUM_DRAWS, Predictor
from sbi_signature.study.study import Study, Trained

OTHER_NRE_OPTIONS = ("num_atoms", "num_classes", "gamma", "regularization_strength")


def _solver_device(device: Any) -> str:
    """Only CUDA can solve the kernel elsewhere. For any other device the CPU will do."""
    name = str(device or "cpu")
    if name == "gpu":
        return "cuda" if torch.cuda.is_available() else "cpu"
    return "cpu" if name.partition(":")[0] in ("cpu", "mps") else name


class KernelTrainer(PicklesByName, SbiHooks, NRE_A):
    """What SignatuRE and K2RE share: everything but the kernel."""

    def __init__(
        self,
        prior: Any = None,
        classifier: Any = None,
        device: Any = "cpu",
        logging_level: int | str | None = None,
        *,
        tracker: Any = None,
        show_progress_bars: bool = True,
        seed: int | None = None,
        time_channel: int | str | None = None,
        allow_missing: bool = False,
        channels_first: bool = False,
        columns: Mapping[str, Any] | None = None,
        aggregate: str | Mapping[str, str] | None = None,
        backend: str | None = None,
        x_o: Any = None,
        noise: Any = "auto",
        runs: str | os.PathLike[str] | Literal[False] | None = None,
        summaries: Callable[[Tensor], Any] | None = None,
    ) -> None:
        """Set up the trainer.

        Args:
            prior: A torch or frozen scipy distribution, or a list of them, or a dict
                from names or tuples of names to them, or the result of `constrained`.
            classifier: Accepted as in NRE_A, and ignored with a warning.
            device: Where the signature kernel is solved. The rest runs on the CPU.
            logging_level: Accepted as in sbi 0.28, where it has no effect either.
            tracker: An sbi tracker. Without one, nothing is logged to disk.
            show_progress_bars: Whether `train` and `diagnose` show their progress.
            seed: Makes `train` reproducible, without touching global random state.
                None takes a seed from torch's global generator.
            time_channel: The channel that holds time stamps, if there is one.
            allow_missing: Read NaN in x as a value that was not observed.
            channels_first: Series are shaped (channels, steps).
            columns: The roles of a table's columns, where they cannot be guessed: a dict from
                "time", "series", "trial" or "values" to a name or a list of names.
            aggregate: "sum" or "mean", or these by channel, if each value of `x_o` is a total
                or a mean of a run's steps over a period.
            backend: The signature kernel's solver: "numba", "pysiglib" or "sigkernel".
                The default is "numba" on the CPU, and "pysiglib" on CUDA.
            x_o: The observation. `propose` chooses runs for it, and it is the default
                of the posteriors.
            noise: The error of measurement, which is added to the simulator's output. None
                for none; a standard deviation, error bars or a form from `sbi_signature.noise`,
                or these by channel; "infer" for error of unknown form and size; "auto" to
                infer it only if the runs do not explain `x_o`.
            runs: A folder in which every proposal and result is kept, and from which
                earlier ones are read.
            summaries: Maps a batch of series to your own features `(N, S)`, which join ours.
        """
        if classifier is not None:
            warnings.warn(
                f"classifier has no effect: {type(self).__name__} fits its own.", stacklevel=2
            )
        device = _solver_device(device)
        backend = backend or ("numba" if device == "cpu" else "pysiglib")
        if backend == "numba":
            require_cache(goursat.solve)
        own = None if summaries is None else Summaries.of(summaries)
        recipe = DefaultRecipe(self._make_kernel(backend, device), summaries=own)
        options = Options.of(time_channel, allow_missing, channels_first, columns, aggregate)
        self._study = Study.open(prior, recipe, options, x_o, noise, seed, runs)
        with seeded(seed):  # sbi draws from the prior to find its device.
            super().__init__(
                self._study.prior, tracker=tracker, show_progress_bars=show_progress_bars
            )
        self._show_progress = show_progress_bars

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_old = "_study" not in state
        super().__setstate__(opener_of("trainer without a study")(state) if is_old else state)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """From a dict prior or a table of theta. Otherwise "θ[0]", "θ[1]" and so on."""
        return self._study.parameter_names

    @property
    def pending(self) -> Tensor:
        """The theta `(n, P)` that were proposed and have not come back."""
        self._study.store.sync()
        theta = np.array([one.theta for one in self._study.pending], np.float32)
        return torch.from_numpy(theta.reshape(len(theta), len(self.parameter_names)))

    def propose(self, num_simulations: int) -> Tensor:
        """Choose the parameters of the next runs, for you to make and append.

        The first runs fill the prior's space. Once 10 valid ones are back, and if the trainer
        has an `x_o`, it fits them and goes where the posterior is.

        Args:
            num_simulations: How many parameter sets to propose.

        Returns:
            `(num_simulations, P)` values of theta, none of which was proposed before.
        """
        require_count("num_simulations", num_simulations, 1, MAX_SIMULATIONS)
        with self._study.store.lock("proposing"):
            proposals = self._study.plan(num_simulations)
        theta = np.stack([one.theta for one in proposals])
        if are_alike_in_six_digits(np.array([one.theta for one in self._study.store.pending])):
            warnings.warn(TOO_FEW_DIGITS, stacklevel=2)
        return torch.from_numpy(theta)

    @staticmethod
    def _make_kernel(backend: str, device: str) -> SignatureKernel | K2Kernel:
        raise NotImplementedError

    @classmethod
    def paper(
        cls,
        prior: Any = None,
        *,
        x_o: Any = None,
        num_negatives: int = 1,
        num_components: int | None = None,
        num_trials: int = 150,
        **options: Any,
    ) -> Self:
        """A trainer that follows the recipe of Dyer, Cannon and Schmon (2022).

        Args:
            prior: The prior, in any form that the constructor takes.
            x_o: Sets the static kernel's bandwidth. Without it, the simulations do.
            num_negatives: K, the mismatched pairs of theta and x for each simulation.
            num_components: q, the Nyström components. The default is 100 (K + 1).
            num_trials: Trials of the hyperparameter search.
            options: The constructor's other options, such as `seed`.

        Returns:
            A trainer with no simulations yet.
        """
        if options.get("summaries") is not None:
            raise ValueError("The paper's recipe takes no summaries. Use the default fit.")
        trainer = cls(prior, **options)
        trainer._study.recipe = PaperRecipe(
            trainer._study.recipe.kernel, x_o, num_negatives, num_components, num_trials
        )
        return trainer

    def append_simulations(
        self,
        theta: Any,
        x: Any,
        exclude_invalid_x: bool = False,
        from_round: int = 0,
        algorithm: str | None = None,
        data_device: str | None = None,
    ) -> Self:
        """Store simulations. If they are refused, those stored before are kept.

        Args:
            theta: `(N, P)`, `(N,)` for one parameter, or a table.
            x: `(N, T)`, `(N, T, d)`, a list of N series or tables, or one long table.
            exclude_invalid_x: Treat runs with NaN or Inf as failed. Their theta stay
                as evidence of where the simulator fails.
            from_round: 0 for the first round; later rounds as in sbi. Theta from
                `propose` know their own.
            algorithm: Unused; accepted as in sbi.
            data_device: Unused; simulations stay on the CPU.

        Returns:
            The trainer, so that calls can be chained.
        """
        require_count("from_round", from_round, 0)
        self._study.append(theta, x, exclude_invalid_x, int(from_round))
        return self

    def get_simulations(self, starting_round: int = 0) -> tuple[Tensor, Tensor, Tensor]:
        """The runs that did not fail.

        Args:
            starting_round: Earlier rounds are left out.

        Returns:
            theta `(N, P)`, the series padded with NaN to one length, and which came in round 0.
        """
        self._study.store.sync()
        theta, x, rounds = as_appended(self._study.store, starting_round)
        theta_kept, x_kept, masks = map(
            torch.from_numpy, (theta, x.astype(np.float32), (rounds == 0)[:, None])
        )
        return theta_kept, x_kept, masks

    def train(  # type: ignore[override]
        self,
        *sgd_args: Any,
        observed_like: Any = None,
        discard_prior_samples: bool = False,
        show_train_summary: bool = False,
        retrain_from_scratch: bool = False,
        **sgd_options: Any,
    ) -> KernelRatioEstimator:
        """Fit the ratio estimator to the simulations appended so far.

        Args:
            observed_like: An observation. The simulations are cropped and masked to
                its length, gaps and time stamps, for this fit only.
            discard_prior_samples: Leave out round 0, if there are later rounds.
            show_train_summary: Print the held-out loss and what was selected.
            retrain_from_scratch: Every fit starts from scratch.
            sgd_args: sbi's options for gradient descent are accepted, and have no effect.
            sgd_options: The same options, by keyword.

        Returns:
            The estimator. `estimator(theta, x)` is log p(θ | x) - log p(θ).
        """
        of_others = [
            name for name in OTHER_NRE_OPTIONS if sgd_options.pop(name, None) is not None
        ]
        given = inspect.signature(NRE_A.train).bind(self, *sgd_args, **sgd_options)
        if ignored := list(given.arguments)[1:] + of_others:
            warnings.warn(
                f"These options have no effect, since {type(self).__name__} does not "
                f"train by gradient descent: {', '.join(ignored)}.",
                stacklevel=2,
            )
        with progress_bar("Training", self._show_progress) as progress:
            trained = self._study.fit(progress, discard_prior_samples, observed_like)
        estimator = self._adopt(trained)
        if show_train_summary:
            result = trained.result
            print(f"Held-out loss {result.validation_loss:.3f}; selected {result.selected}")
        return estimator

    def diagnose(self, x_o: Any = None) -> Report:
        """Judge the fit from the simulations at hand, by refitting on parts of them.

        It uses the options of the latest `train`, and takes about 5 times as long.

        Args:
            x_o: An observation, to check whether it looks like the simulations. The
                default is the trainer's.

        Returns:
            A `Report` of the information gain and the coverage, which prints as a table.
        """
        with progress_bar("Diagnosing", self._show_progress) as progress:
            return self._study.diagnose(x_o, progress)

    def predict(
        self,
        x_o: Any = None,
        *,
        n: int = NUM_DRAWS,
        noise: bool = True,
        aggregate: bool = False,
    ) -> Forecast:
        """The simulator's whole output given an observation, with no new runs.

        Args:
            x_o: Any data that the runs cover, such as their first steps or some of their
                channels. The default is the trainer's.
            n: The number of draws.
            noise: Whether the measured channels get the noise of the measurement.
            aggregate: Give totals or means over periods like those of `x_o`.

        Returns:
            A `Forecast` over all the times and channels of the runs.
        """
        require_count("n", n, 1, MAX_SIMULATIONS)
        if callable(x_o):
            raise TypeError(
                "A trainer's predict takes data. A scenario needs calibrate's result."
            )
        fit, samples = posterior_to_forecast(self, self._study, x_o)
        return Predictor(fit, samples, noise, aggregate).from_runs(n)

    def build_posterior(self, *args: Any, **options: Any) -> Any:
        """One of sbi's posteriors, from the latest fit or from an estimator that you pass.

        Args:
            args: Those of `NRE_A.build_posterior`. The first is the estimator.
            options: Its keywords, such as `prior`. `sample_with` is "mcmc" by default, or
                "importance", which is the fastest, or "rejection" or "vi".

        Returns:
            A posterior with `sample`, `log_prob` and `map`. Any `x_o` is its default.
        """
        if "estimator" in options:
            options["density_estimator"] = options.pop("estimator")
        posterior = super().build_posterior(*args, **options)
        if isinstance(posterior.potential_fn, KernelPotential):
            prior = options.get("prior", args[1] if len(args) > 1 else None)
            names = self._study.store.parameter_names if prior is None else names_of(prior)
            posterior.potential_fn.name_parameters(names)
        x_o = self._study.observation
        return posterior if x_o is None else posterior.set_default_x(x_o)

    def _adopt(self, trained: Trained) -> KernelRatioEstimator:
        """Make it this trainer's estimator, and fill sbi's summary as if it took one epoch."""
        fit, estimator = trained.result, KernelRatioEstimator.of(trained.fit.model)
        set_estimator(self, estimator)
        metrics = {
            "epochs_trained": 1,
            "best_validation_loss": fit.validation_loss,
            "validation_loss": fit.validation_loss,
            "training_loss": trained.training_loss,
            "epoch_durations_sec": trained.seconds,
        }
        for name, value in (metrics | {"converged": True, "selected": fit.selected}).items():
            self.summary.setdefault(name, []).append(value)
        tracker = tracker_of(self)
        tracker.log_metrics(metrics, step=len(self.summary["selected"]))
        tracker.flush()
        return estimator


def study_of(trainer: KernelTrainer) -> Study:
    """For the rest of this package. Users are promised only the trainer's own members."""
    return trainer._study


def adopt(trainer: KernelTrainer, trained: Trained) -> KernelRatioEstimator:
    """Give a trainer a fit that its study has made."""
    return trainer._adopt(trained)


class SignatuRE(KernelTrainer):
    """Posteriors from few time series, as a replacement for sbi's `NRE_A`.

    It fits the likelihood-to-evidence ratio p(x | θ) / p(x) to raw series, by pooling a
    classifier on signature kernels with likelihoods that suit the runs. Trained on runs from
    the prior, one fit serves any observation.

    Example:
        >>> from sbi_signature import SignatuRE
        >>> from sbi_signature.tasks import get_task
        >>> task = get_task("ou")
        >>> theta = task.prior.sample((40,))
        >>> inference = SignatuRE(task.prior, seed=0)
        >>> estimator = inference.append_simulations(theta, task.simulator(theta)).train()
        >>> inference.build_posterior().sample((100,), x=task.observation).shape
        torch.Size([100, 2])
        >>> inference.predict(task.observation[:, :30], n=100).samples.shape
        torch.Size([100, 51, 1])
    """

    @staticmethod
    def _make_kernel(backend: str, device: str) -> SignatureKernel:
        return SignatureKernel(backend=backend, device=device)


class K2RE(KernelTrainer):
    """Ratio estimation with the K2 kernel, which treats a series as a set of points.

    It cannot see the order of the steps. Use it where a run is a sample of independent values,
    or to measure what the order adds. Its arguments and methods are those of `SignatuRE`.

    Example:
        >>> import torch
        >>> from sbi.utils import BoxUniform
        >>> from sbi_signature import K2RE
        >>> prior = BoxUniform(-torch.ones(1), torch.ones(1))
        >>> theta = prior.sample((40,))
        >>> x = theta + 0.3 * torch.randn(40, 20)
        >>> estimator = K2RE(prior).append_simulations(theta, x).train()
        >>> estimator(theta, x).shape
        torch.Size([40])
    """

    @staticmethod
    def _make_kernel(backend: str, device: str) -> K2Kernel:
        if (backend, device) != ("numba", "cpu"):
            raise ValueError(
                f"K2RE runs only with backend='numba' on device='cpu'; got {backend!r} "
                f"on {device!r}. Leave both out."
            )
        return K2Kernel()
