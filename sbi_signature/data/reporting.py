"""Say what was matched, and what about the match may mislead."""

import numpy as np

from sbi_signature.data.matching import Match
from sbi_signature.data.names import listed
from sbi_signature.data.observation import Observation, Taken

TOLERATED_ERROR = 0.25  # Of the noise. It then adds 3% to the total.
FIX = "Have the simulator return its output at the times of x_o."


def matched_in_words(match: Match) -> str:
    observation = match.observation
    names = [channel.name for channel in observation.channels]
    channels = listed(names) if match.is_named else f"{len(names)} channel(s)"
    used = f"Used {observation.is_measured.sum()} values of {channels}"
    if len(observation.values) > 1:
        used += f" in {len(observation.values)} trials"
    if len(observation.times) > 1:
        used += f", from {span_of(observation)}"
    said = [f"{used}."]
    if match.left_out:
        said.append(f"Left out of x_o: {listed(match.left_out)}.")
    if match.empty:
        said.append(f"Empty in x_o: {listed(match.empty)}.")
    if match.is_named:
        roles = "; ".join(f"{role} {listed(names)}" for role, names in match.roles.items())
        said.append(f"Columns of x_o: {roles}.")
    return " ".join([*said, *_first_periods(observation)])


def span_of(observation: Observation) -> str:
    measured = observation.times[observation.is_measured.any((0, 2))]
    return " to ".join(map(observation.clock.in_words, measured[[0, -1]]))


def _first_periods(observation: Observation) -> list[str]:
    """So that a user whose stamps start their periods can see it."""
    if (periods := observation.periods) is None:
        return []
    starts = "from" if periods.closed in ("left", "both") else "after"
    ends = "up to and including" if periods.closed in ("right", "both") else "before"
    names: dict[str, str] = {}
    for c, way in enumerate(periods.ways):
        if way in ("sum", "mean"):
            first = observation.is_measured[..., c].any(0).argmax()
            start, end = map(observation.clock.in_words, periods.bounds[:, first, c])
            period = f"the {way} of a run's steps {starts} {start} and {ends} {end}"
            names.setdefault(period, observation.channels[c].name)
    return [f"The first value of {name!r} is {period}." for period, name in names.items()][:3]


def warnings_about(
    match: Match, runs: list[Taken], noise_sd: np.ndarray | None
) -> tuple[str, ...]:
    """`noise_sd` `(d,)` is the measurement's, if that is known."""
    said = [match.assumed, _of_interpolation(match.observation, runs, noise_sd)]
    if match.left_out:
        said.append(
            f"The simulations have no {listed(match.left_out)}, so that part of x_o is left "
            "out. If it was to be used, give it the same name on both sides."
        )
    return tuple(filter(None, said))


def _of_interpolation(
    observation: Observation, runs: list[Taken], noise_sd: np.ndarray | None
) -> str:
    if not any(one.errors.any() for one in runs):
        return ""
    # Only the runs that come near x_o matter.
    gaps = [np.nan_to_num(np.abs(one.values - observation.values[0])).sum() for one in runs]
    near = [runs[i] for i in np.argsort(gaps)[: max(len(runs) // 4, 3)]]
    errors = np.median([one.errors for one in near], 0)
    sizes = _roughness(observation) if noise_sd is None else noise_sd
    if not (errors > TOLERATED_ERROR * sizes).any():
        return ""
    c = int(np.argmax(errors / (sizes + 1e-300)))
    cause = "their steps are too far apart"
    if np.mean([one.is_rough for one in near]) > 0.5:
        cause = "they have noise or jumps of their own, which interpolation smooths away"
    return (
        f"The simulations were interpolated to the times of x_o, but {cause}. In "
        f"{observation.channels[c].name!r} the error is about {errors[c]:.2g}, beside noise of "
        f"about {sizes[c]:.2g}, so the posterior may be off. {FIX}"
    )


def _roughness(observation: Observation) -> np.ndarray:
    """Each channel's noise, from its second differences.

    Those of unit noise have a median of 1.65.
    """
    columns = (column[~np.isnan(column)] for column in observation.values[0].T)
    return np.array(
        [np.median(np.abs(np.diff(c, 2))) / 1.65 if len(c) > 2 else np.inf for c in columns]
    )
