"""sbi's append, train and build_posterior, around a recipe in place of SGD."""

import inspect
import time
import warnings
from typing import Any, Self

import numpy as np
import torch
from sbi.inference import NRE_A
from torch import Tensor

from sbi_signature.diagnostics.cross_validation import diagnose
from sbi_signature.diagnostics.report import Report
from sbi_signature.estimators.ratio import KernelRatioEstimator
from sbi_signature.fitting.default.recipe import DefaultRecipe
from sbi_signature.fitting.interface import Fit, Recipe
from sbi_signature.fitting.paper.recipe import PaperRecipe
from sbi_signature.fitting.problem import Problem, prepare_problem
from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.parameters.priors import prepare_prior
from sbi_signature.runtime.progress import progress_bar
from sbi_signature.runtime.seeding import draw_seed, seeded
from sbi_signature.series.format import SeriesFormat
from sbi_signature.simulations.store import SimulationStore
from sbi_signature.trainers.sbi_private import SbiHooks, set_estimator, tracker_of


class KernelTrainer(SbiHooks, NRE_A):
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
        time_channel: int | None = None,
        allow_missing: bool = False,
        channels_first: bool = False,
        backend: str | None = None,
    ) -> None:
        """Set up the trainer.

        Args:
            prior: A torch or frozen scipy distribution, or a list of them.
            classifier: Accepted as in NRE_A, and ignored with a warning.
            device: Where the signature kernel is solved. The rest runs on the CPU.
            logging_level: As in NRE_A.
            tracker: An sbi tracker. Without one, nothing is logged to disk.
            show_progress_bars: Whether `train` and `diagnose` show their progress.
            seed: Makes `train` reproducible, without touching global random state.
                None takes a seed from torch's global generator.
            time_channel: The channel that holds time stamps, if there is one.
            allow_missing: Read NaN in x as a value that was not observed.
            channels_first: Series are shaped (channels, steps).
            backend: The signature kernel's solver: "numba", "pysiglib" or "sigkernel".
                The default is "numba" on the CPU, and "pysiglib" on CUDA.
        """
        if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
            raise ValueError(f"seed must be an integer from 0 up, or None; got {seed!r}.")
        if classifier is not None:
            warnings.warn(
                f"classifier has no effect: {type(self).__name__} fits its own.", stacklevel=2
            )
        device = "cuda" if device == "gpu" else str(device)
        backend = backend or ("numba" if device == "cpu" else "pysiglib")
        self._recipe: Recipe = DefaultRecipe(self._make_kernel(backend, device))
        self._store = SimulationStore(SeriesFormat(time_channel, allow_missing, channels_first))
        self._checked_prior = None if prior is None else prepare_prior(prior)
        with seeded(seed):  # sbi draws from the prior to find its device.
            super().__init__(
                self._checked_prior,
                logging_level=logging_level,
                tracker=tracker,
                show_progress_bars=show_progress_bars,
            )
        self._seed, self._show_progress = seed, show_progress_bars
        self._train_options: dict[str, Any] = {"first_round": 0, "observed_like": None}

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
            prior: The prior.
            x_o: Sets the static kernel's bandwidth. Without it, the simulations do.
            num_negatives: K, the negative pairs per simulation.
            num_components: q, the Nyström components. The default is 100 (K + 1).
            num_trials: Trials of the hyperparameter search.
            options: As for the constructor.
        """
        trainer = cls(prior, **options)
        trainer._recipe = PaperRecipe(
            trainer._recipe.kernel, x_o, num_negatives, num_components, num_trials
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
            theta: `(N, P)`, or `(N,)` for one parameter.
            x: `(N, T)`, `(N, T, d)`, or a list of N series of any lengths.
            exclude_invalid_x: Treat runs with NaN or Inf as failed. Their theta stay
                as evidence of where the simulator fails.
            from_round: 0 for the first round; later rounds as in sbi.
            algorithm: Unused; accepted as in sbi.
            data_device: Unused; simulations stay on the CPU.
        """
        prior = self._checked_prior
        num_parameters = None if prior is None else prior.event_shape.numel()
        self._store.append(theta, x, num_parameters, exclude_invalid_x, from_round)
        return self

    def get_simulations(self, starting_round: int = 0) -> tuple[Tensor, Tensor, Tensor]:
        """The valid runs: theta, x padded with NaN, and which came in round 0."""
        theta, x, failed, rounds = self._store.since(starting_round)
        parts = theta, self._store.as_given(x), (rounds == 0)[:, None]
        theta_kept, x_kept, masks = (torch.from_numpy(part[~failed]) for part in parts)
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
            sgd_options: NRE_A's other options are accepted, and have no effect.
        """
        given = inspect.signature(NRE_A.train).bind(self, *sgd_args, **sgd_options)
        if ignored := list(given.arguments)[1:]:
            warnings.warn(
                f"These options have no effect, since {type(self).__name__} does not "
                f"train by gradient descent: {', '.join(ignored)}.",
                stacklevel=2,
            )
        first_round = int(discard_prior_samples and self._store.last_round > 0)
        options = {"first_round": first_round, "observed_like": observed_like}
        started = time.perf_counter()
        problem = self._prepare(**options)
        with progress_bar("Training", self._show_progress) as progress:
            fit = problem.fit(progress)
        estimator = KernelRatioEstimator.of(problem, fit.model)
        set_estimator(self, estimator)
        self._train_options = options
        self._record(fit, time.perf_counter() - started, show_train_summary)
        return estimator

    def diagnose(self, x_o: Any = None) -> Report:
        """Judge the fit from the simulations at hand, by refitting on parts of them.

        It uses the options of the latest `train`, and takes about 4 times as long.

        Args:
            x_o: An observation, to check whether it looks like the simulations.
        """
        if self._checked_prior is None:
            raise ValueError("diagnose needs a prior. Pass one when you build the trainer.")
        problem = self._prepare(**self._train_options)
        with progress_bar("Diagnosing", self._show_progress) as progress:
            return diagnose(problem, self._checked_prior, x_o, progress)

    def _prepare(self, first_round: int, observed_like: Any) -> Problem:
        seed = draw_seed() if self._seed is None else int(self._seed)
        return prepare_problem(
            self._store,
            self._checked_prior,
            self._recipe,
            seed,
            first_round,
            observed_like,
        )

    def _record(self, fit: Fit, seconds: float, show: bool) -> None:
        """Fill sbi's summary, counting a fit as one epoch."""
        metrics = {
            "epochs_trained": 1,
            "best_validation_loss": fit.validation_loss,
            "validation_loss": fit.validation_loss,
            "training_loss": fit.training_loss,
            "epoch_durations_sec": seconds,
        }
        for name, value in (metrics | {"selected": fit.selected}).items():
            self.summary.setdefault(name, []).append(value)
        tracker = tracker_of(self)
        tracker.log_metrics(metrics, step=len(self.summary["selected"]))
        tracker.flush()
        if show:
            print(f"Held-out loss {fit.validation_loss:.3f}; selected {fit.selected}")


class SignatuRE(KernelTrainer):
    """Ratio estimation with signature kernels, for time series and few simulations.

    Example:
        inference = SignatuRE(prior)
        inference.append_simulations(theta, x).train()
        samples = inference.build_posterior().sample((1000,), x=x_o)
    """

    @staticmethod
    def _make_kernel(backend: str, device: str) -> SignatureKernel:
        return SignatureKernel(backend=backend, device=device)


class K2RE(KernelTrainer):
    """SignatuRE's ablation: the same fit on the K2 kernel, which ignores order."""

    @staticmethod
    def _make_kernel(backend: str, device: str) -> K2Kernel:
        if (backend, device) != ("numba", "cpu"):
            raise ValueError(
                f"K2RE runs only with backend='numba' on device='cpu'; got {backend!r} "
                f"on {device!r}. Leave both out."
            )
        return K2Kernel()
