"""A tracker that records nothing, so that training leaves no `sbi-logs` folder."""

from typing import Any

from sbi_signature.runtime.saving import PicklesByName


class SilentTracker(PicklesByName):
    """sbi's `Tracker` protocol, with every record dropped."""

    @property
    def log_dir(self) -> str:
        raise ValueError(  # Where sbi's `plot_summary` looks for the log.
            "Nothing was logged, since the trainer was given no tracker. A kernel fit has no "
            "epochs to plot: use inference.diagnose().plot(), or read inference.summary."
        )

    def _drop(self, *args: Any, **kwargs: Any) -> None:
        return None

    log_metric = log_metrics = log_params = add_figure = flush = _drop
