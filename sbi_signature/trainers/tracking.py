"""A tracker that records nothing, so that training leaves no `sbi-logs` folder."""

from typing import Any


class SilentTracker:
    """sbi's `Tracker` protocol, with every record dropped."""

    log_dir = None

    def _drop(self, *args: Any, **kwargs: Any) -> None:
        return None

    log_metric = log_metrics = log_params = add_figure = flush = _drop
