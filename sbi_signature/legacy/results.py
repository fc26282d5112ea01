"""Calibrations of 1f8b3a1 and fbb774f, which kept their estimator only inside the posterior."""

from typing import Any

from sbi_signature.runtime.saving import opens


@opens("calibration without an estimator")
def with_estimator(state: dict[str, Any]) -> dict[str, Any]:
    return state | {"_estimator": state["posterior"].potential_fn.ratio_estimator}
