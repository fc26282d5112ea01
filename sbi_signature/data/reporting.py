"""Say what was matched, and what about the match may mislead."""

from collections.abc import Sequence

import numpy as np

from sbi_signature.data.matching import Match
from sbi_signature.data.observation import Observation, Taken

TOLERATED_ERROR = 0.25  # Of the noise. It then adds 3% to the total.
FIX = "Have the simulator return its output at the times of x_o."


def matched_in_words(match: Match) -> str:
    observation = match.observation
    names = [channel.name for channel in observation.channels]
    channels = _listed(names) if match.is_named else f"{len(names)} channel(s)"
    trials = f" in {len(observation.values)} trials" * (len(observation.values) > 1)
    left_out = f" Left out of x_o: {_listed(match.left_out)}." * bool(match.left_out)
    left_out += f" Empty in x_o: {_listed(match.empty)}." * bool(match.empty)
    count = observation.is_measured.sum()
    return f"Used {count} values of {channels}{trials}, from {match.span}.{left_out}"


def warnings_about(
    match: Match, runs: list[Taken], noise_sd: np.ndarray | None
) -> tuple[str, ...]:
    """`noise_sd` `(d,)` is the measurement's, if that is known."""
    said = [
        match.assumed,
        _of_interpolation(match.observation, runs, noise_sd),
        _of_unread_time(match, runs),
    ]
    if match.left_out:
        said.append(
            f"The simulations have no {_listed(match.left_out)}, so that part of x_o is left "
            "out. If it was to be used, give it the same name on both sides."
        )
    return tuple(filter(None, said))


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:6])) + f" and {len(names) - 6} more" * (len(names) > 6)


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


def _of_unread_time(match: Match, runs: list[Taken]) -> str:
    """A channel that only rises, and is the same in every run, is a time by another name."""
    observation = match.observation
    for c, channel in enumerate(
        observation.channels if observation.positions is not None else ()
    ):
        seen = observation.is_measured[0, :, c]
        ours, theirs = (
            observation.values[0, seen, c],
            np.array([one.values[seen, c] for one in runs[:10]]),
        )
        is_clock = (theirs == theirs[0]).all() and (np.diff(theirs[0]) > 0).all()
        if is_clock and len(runs) > 1 and not np.allclose(ours, theirs[0], 1e-4):
            return (
                f"The channel {channel.name!r} looks like time, and differs between x_o and "
                "the simulations, whose rows were matched by position. If it is time, pass "
                "it as time_channel."
            )
    return ""
