"""The private names of sbi's trainers that this package relies on."""

from dataclasses import asdict
from typing import Any

from sbi.inference import NRE_A
from sbi.inference import posteriors as sbi_posteriors
from sbi.neural_nets.ratio_estimators import RatioEstimator
from torch.distributions import Distribution

from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.priors import prepare_prior
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.plugin.posteriors import classes
from sbi_signature.plugin.posteriors.potential import KernelPotential, NetworkPotential
from sbi_signature.plugin.trainers.tracking import SilentTracker

CANDIDATES_PER_SAMPLE = 5  # The pool adapts, so it needs fewer than sbi's 32.
# Its chains start at draws from the posterior, so they need little warm-up.
DEFAULT_MCMC = sbi_posteriors.MCMCPosteriorParameters(warmup_steps=10)
POSTERIORS: dict[type, Any] = {
    sbi_posteriors.MCMCPosteriorParameters: classes.SeriesMCMCPosterior,
    sbi_posteriors.RejectionPosteriorParameters: classes.SeriesRejectionPosterior,
    sbi_posteriors.VIPosteriorParameters: classes.SeriesVIPosterior,
    sbi_posteriors.ImportanceSamplingPosteriorParameters: classes.PooledImportancePosterior,
}


class SbiHooks:
    """Mixed in before `NRE_A`: it builds our posteriors, and logs only to a given tracker."""

    def _default_tracker(self) -> Any:
        return SilentTracker()

    def _resolve_prior(self, prior: Any, parameters: Any) -> Distribution:
        prior = None if prior is None else prepare_prior(prior)
        return NRE_A._resolve_prior(self, prior, parameters)  # type: ignore[arg-type]

    def _build_posterior_parameters(self, sample_with: Any, **options: Any) -> Any:
        if sample_with == "importance" and not options.get("importance_sampling_parameters"):
            return sbi_posteriors.ImportanceSamplingPosteriorParameters(
                oversampling_factor=CANDIDATES_PER_SAMPLE
            )
        if sample_with == "mcmc" and not (
            options.get("mcmc_parameters") or options.get("mcmc_method")
        ):
            return DEFAULT_MCMC
        trainer: Any = self
        return NRE_A._build_posterior_parameters(trainer, sample_with, **options)

    def _create_posterior(
        self, estimator: Any, prior: Any, sample_with: Any, device: Any, parameters: Any
    ) -> Any:
        if type(parameters) not in POSTERIORS:
            raise ValueError(
                f"A ratio cannot be sampled with {type(parameters).__name__}. Use "
                'sample_with="mcmc", "importance", "rejection" or "vi".'
            )
        potential: Any = (
            KernelPotential(estimator, prior)
            if isinstance(estimator, KernelRatioEstimator)
            else NetworkPotential(estimator, prior, device=device)
        )
        options = asdict(parameters)
        if options.get("theta_transform") is None:
            options["theta_transform"] = unconstraining(prior, device)
        posterior = POSTERIORS[type(parameters)](potential, prior, device=device, **options)
        posterior.prior = prior  # ActiveSubspace reads it, and sbi's own do not all have it.
        if parameters is DEFAULT_MCMC and isinstance(potential, KernelPotential):
            posterior.default_settings = posterior.settings
        return posterior


def set_estimator(trainer: NRE_A, estimator: RatioEstimator) -> None:
    """Make `estimator` the one that `build_posterior()` uses."""
    trainer._neural_net = estimator


def estimator_of(trainer: NRE_A) -> Any:
    """That of the latest `train`, or None."""
    return trainer._neural_net


def importance_posterior(trainer: Any, estimator: RatioEstimator, prior: Distribution) -> Any:
    """As `build_posterior` gives it, but the trainer keeps no trace of it."""
    parameters = trainer._build_posterior_parameters("importance")
    return trainer._create_posterior(estimator, prior, "importance", "cpu", parameters)


def tracker_of(trainer: NRE_A) -> Any:
    return trainer._tracker
