"""Refuse the guesses that the runs do not bear out, with the `columns` that settle them."""

import numpy as np

from sbi_signature.data.arrays import name_rows
from sbi_signature.data.guessing import Guesser, is_unnamed, repeats_in, tells_apart
from sbi_signature.data.names import find, folded, listed
from sbi_signature.data.observation import refuse_other_unit
from sbi_signature.data.reading import Labelled
from sbi_signature.data.roles import TIME_NAMES, Roles, Vocabulary, has_dates, marks_trials
from sbi_signature.data.table import Column, Table

RUN = "the simulator's series"
STATES = "Give each state a number, or a column of 0 and 1, in x_o and in the runs."


class Doubts:
    """Each method raises a `ValueError` if its kind of misreading is possible."""

    def __init__(self, guess: Guesser) -> None:
        self.guess, self.words, self.options = guess, guess.vocabulary, guess.options
        self.x_o, self.run = guess.x_o, guess.run
        self.ours, self.theirs = (
            self.words.roles_of(self.x_o, "x_o"),
            self.words.roles_of(self.run, RUN),
        )
        unused = [c for c in self.ours.unused(self.x_o) if not c.is_empty and c.shape]
        # With `values` given, the user has said that the other columns mean nothing.
        self.unused = [
            one
            for one in unused
            if one.name not in self.options.bars and "values" not in self.options.columns
        ]

    def before_reading(self) -> None:
        self._absent_roles()
        self._unread_time()
        if not self.guess.is_vector:
            self._states_as_labels()
            self._repeated_times()
            if self.ours.time and self.theirs.time:
                units = self.ours.time[0].unit, self.theirs.time[0].unit
                refuse_other_unit("time", *units, RUN)

    def after_reading(self, x_o: Labelled, run: Labelled) -> None:
        self._shifted_header(x_o, run)
        if not self.ours.time and "time" not in self.options.columns:
            self._possible_times(x_o, run)
            self._time_as_values()

    def _fix(self, **roles: object) -> str:
        return self.options.with_columns(**roles)

    def _ignoring(self) -> str:
        values = [one.name for one in self.ours.by_role()["values"]]
        return f"If it means nothing, drop it or pass {self._fix(values=values)}."

    def _absent_roles(self) -> None:
        for role, names in self.options.columns.items():
            used = [
                one.name for side in (self.ours, self.theirs) for one in side.by_role()[role]
            ]
            for name in (name for name in names if not find(name, used)):
                if role == "time" and self.words.clock.unit != "rows" and name != names[0]:
                    continue
                raise ValueError(
                    f"columns gives {name!r} the role {role!r}, but it cannot have it. x_o has "
                    f"{listed(self.x_o.names)}, and a run has {listed(self.run.names)}. A time "
                    "holds numbers or dates, and both sides need the series and the values."
                )

    def _unread_time(self) -> None:
        """A time that went unread would let the series slide along the run."""
        if "time" in self.options.columns:
            return
        refuse_other_dates(self.x_o, self.ours, self.words, "x_o")
        refuse_other_dates(self.run, self.theirs, self.words, RUN)
        suspects = {*TIME_NAMES, "date", *(folded(one.name) for one in self.theirs.time)}
        if self.ours.time:
            ours, theirs = self.ours.times("x_o"), self.theirs.times(RUN)
            lacks_hours = ours and theirs and ours.are_days and not theirs.are_days
            lacks_hours = lacks_hours and self.guess.is_shared
            suspects = {"time", "hour", "hours"} if lacks_hours else set()
        unread = self.ours.unused(self.x_o)
        are_dates = [has_dates(c) for c in (*self.ours.time[:1], *self.theirs.time[:1])]
        if are_dates == [False, True]:
            unread = [self.ours.time[0]]
            suspects = {"date", folded(self.theirs.time[0].name)} - {*TIME_NAMES}
        for one in unread:
            if folded(one.name) in suspects and one.name and not one.is_empty and one.shape:
                raise ValueError(
                    f"Column {one.name!r} of x_o seems to be its time, but entries such as "
                    f"{str(one.words[0])!r} and {str(one.words[-1])!r} cannot be read as the "
                    "runs' times are. Write dates as 2024-01-31 and times of day as 09:30. For "
                    "a spreadsheet's serial dates, use pandas.to_datetime(column, unit='D', "
                    "origin='1899-12-30')."
                )

    def _states_as_labels(self) -> None:
        """A label names the same series at a given time in every run, and a state does not."""
        if "series" in self.options.columns:
            return
        for label in (one for one in self.theirs.series if one.kind == "text"):
            known = _entries_by_time(self.run, self.theirs, label.name)
            others = (
                _entries_by_time(one, self.theirs, label.name) for one in self.guess.runs[1:]
            )
            varies = any(
                not e & known[t] for one in others for t, e in one.items() if t in known
            )
            if varies or not (self.words.quantities or self.words.constants):
                raise ValueError(
                    f"Column {label.name!r} holds words, such as {str(label.words[0])!r}, that "
                    f"seem to be states and not the names of series. {STATES} If they mean "
                    f"nothing, pass {self._fix(series=[])}."
                )

    def _repeated_times(self) -> None:
        """Values at one time are replicates, unless some column tells them apart."""
        if (
            self.theirs.time
            and repeats_in(keys := [*self.theirs.time, *self.theirs.labels]).any()
        ):
            shared = self.theirs.values.values() if len(self.theirs.values) > 1 else ()
            for one in (*self.theirs.unused(self.run), *shared):
                is_label = one.kind == "text" or (
                    len(self.guess.runs) > 1 and self.guess.is_fixed(one)
                )
                is_label &= not find(one.name, (*self.words.time, *self.options.bars))
                is_chosen = find(one.name, self.options.columns.get("values", ()))
                if (
                    is_label
                    and not is_chosen
                    and not marks_trials(one)
                    and tells_apart(one, keys)
                ):
                    raise ValueError(
                        f"Times repeat in {RUN}, and its column {one.name!r} seems to tell "
                        "series apart. Give x_o that column too, with the same entries, and "
                        f"pass {self._fix(series=[*self.words.series, one.name])}."
                    )
        keys = [*self.ours.time, *self.ours.labels, *self.ours.trial]
        for one in self.unused if self.ours.time else ():
            if tells_apart(one, keys) and not find(one.name, self.words.time):
                raise ValueError(
                    f"Times repeat in x_o, and its {one.label} tells those rows apart. If it "
                    f"marks independent trials, pass {self._fix(trial=one.name)}. If it names "
                    f"series, have the simulator return it too. {self._ignoring()}"
                )

    def _shifted_header(self, x_o: Labelled, run: Labelled) -> None:
        """Where only the rows of a file end in a comma, pandas shifts every name by one."""
        last = self.x_o.fields[-1]
        if not last.is_empty or is_unnamed(last):
            return
        index = next(
            (c for c in self.x_o.columns if c.is_index and c.name in (None, "index")), None
        )
        is_odd = index is not None and not (
            index.is_numeric and (index.numbers("") % 1 == 0).all()
        )
        is_odd &= index not in self.ours.time or len(self.ours.unused(self.x_o)) > 0
        if self.guess.is_shared and not np.isin(x_o.times, run.times).all():
            is_unsorted = self.ours.time[0].is_numeric and not _rises(
                self.ours.time[0], strictly=False
            )
            is_odd |= last in self.ours.values.values() or (
                is_unsorted and not self.ours.labels
            )
        elif index is not None and not self.ours.time:
            is_odd |= last in self.ours.values.values() and not _rises(index, strictly=True)
        if is_odd:
            raise ValueError(
                f"The last column of x_o, {last.name!r}, is empty, and the others may have "
                "moved one place to the left. That happens if the rows of a file end in a "
                "comma: read it with index_col=False. If the columns are right, drop the "
                "empty one."
            )

    def _possible_times(self, x_o: Labelled, run: Labelled) -> None:
        """x_o states no time, and would be laid on the first steps of a run."""
        is_as_long, stated = len(x_o.times) == len(run.times), self.theirs.times(RUN)
        index = next((c for c in self.run.columns if c.is_index and c.name is None), None)
        theirs = (
            np.arange(len(run.times))
            if index is None or not index.is_numeric
            else index.numbers(RUN)
        )
        theirs = stated.local if stated and stated.is_numbers else theirs
        for one in self.unused:
            if one.is_numeric:
                values = one.numbers("")
                is_counting = (np.diff(values) == 1).all() and values[0] <= (
                    one.is_index or is_unnamed(one)
                )
                if is_counting and (stated is None or one.is_index or is_unnamed(one)):
                    continue
                if np.array_equal(values, theirs[: len(values)]):
                    continue
                could_be = _rises(one, is_as_long) or _rises(one, is_as_long, -1)
                could_be &= not (is_as_long and one.is_index and (values % 1 == 0).all())
            else:
                count = len(set(one.words))
                could_be = count == len(one.words) if is_as_long else count > 1
                could_be &= not is_as_long or all(any(map(str.isdigit, w)) for w in one.words)
            if could_be and (stated is not None or index is not None or not is_as_long):
                name = one.name or "time"
                naming = (
                    "name it 'time'" if one.name is None else f"pass {self._fix(time=name)}"
                )
                raise ValueError(
                    f"x_o states no time, but {one.label}, which holds "
                    f"{listed(one.words[:3].tolist())} and so on, could be one. If it is, "
                    f"{naming}, and have the simulator return its times too. If it marks "
                    f"trials, pass {self._fix(trial=name)}. If x_o holds the first steps of a "
                    f"run, pass {self._fix(time=[])}."
                )

    def _time_as_values(self) -> None:
        """A value varies with theta or the seed, and one that does not must be that of x_o."""
        if len(self.guess.runs) < 2 or len(self.theirs.values) < 2 or self.theirs.time:
            return
        for name, theirs in self.theirs.values.items():
            ours, runs = (
                self.ours.values.get(name),
                [one.get(theirs.name) for one in self.guess.runs],
            )
            if ours is None or not all(
                one and _rises(one, strictly=True) for one in (ours, *runs)
            ):
                continue
            every = [one.numbers("") for one in runs if one]
            are_prefixes = all(np.array_equal(one, every[0][: len(one)]) for one in every)
            is_span = all(np.array_equal(one[[0, -1]], every[0][[0, -1]]) for one in every)
            count = min(ours.shape[0], len(every[0]))
            agrees = np.allclose(ours.numbers("")[:count], every[0][:count], 1e-4)
            is_uneven = len({len(one) for one in every}) > 1 and (is_span or name == "t")
            if (are_prefixes and not agrees) or (is_uneven and not are_prefixes):
                raise ValueError(
                    f"Column {name!r} looks like time, and differs between x_o and the runs, "
                    "whose rows would be matched by position. If it is time, pass "
                    f"{self._fix(time=name)}. If it is a channel, pass {self._fix(time=[])}."
                )


def refuse_other_dates(table: Table, roles: Roles, words: Vocabulary, where: str) -> None:
    """The same dates may come twice. Of columns whose dates differ, one must be named."""
    if not roles.time or not has_dates(time := roles.time[0]):
        return
    is_named = find(time.name, words.time)
    for one in (c for c in roles.unused(table) if c.shape and has_dates(c) and not is_named):
        if not np.array_equal(one.times(where).local, time.times(where).local, True):
            raise ValueError(
                f"It is unclear which of {time.label} and {one.label} of {where} holds its "
                "time. Keep one column of dates, or name it, as in columns={'time': "
                f"{one.name!r}}}."
            )


def refuse_blank_labels(roles: Roles, x_o: Labelled, left_out: list[int]) -> None:
    """`left_out` are the channels of `x_o` that no run has."""
    for place, column in enumerate(roles.labels):
        rows = np.zeros(column.shape, bool)
        for c in left_out:
            words = (*x_o.channels[c].labels, x_o.channels[c].quantity)
            own = x_o.rows[..., c]
            if x_o.channels[c].entry is None and not words[place]:
                rows[own[(own >= 0) & (own < len(rows))]] = True
        if rows.any():
            raise ValueError(
                f"Column {column.name!r} of x_o is blank in row(s) {name_rows(rows)}, so those "
                "values belong to no series. Fill it in, or drop those rows. pandas reads a "
                "label such as 'NA' as blank, unless you pass keep_default_na=False."
            )


def _rises(column: Column, strictly: bool, sign: int = 1) -> bool:
    if not column.is_numeric or len(column.shape) != 1:
        return False
    values = column.numbers("")
    steps = sign * np.diff(values[~np.isnan(values)])
    return bool(steps.any() and ((steps > 0) if strictly else (steps >= 0)).all())


def _entries_by_time(run: Table, roles: Roles, label: str | None) -> dict[str, set[str]]:
    words, time = run.get(label), run.get(roles.time[0].name) if roles.time else None
    time = time or next(filter(has_dates, run.columns), None)
    if words is None:
        return {}
    stamps = np.arange(words.shape[0]).astype(str) if time is None else time.words
    found: dict[str, set[str]] = {}
    for stamp, word in zip(stamps.tolist(), words.words.tolist(), strict=False):
        found.setdefault(stamp, set()).add(word)
    return found
