"""Every column gets one role, and a guess stands only if the runs bear it out."""

import ast
import re
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from selections import (
    DAYS,
    TIME,
    against,
    assert_is_first_run,
    curve,
    long,
    selection,
    wide,
)

HOURS = pd.date_range("2024-01-10", periods=96, freq="h")
SEEN = [9, 12, 33, 60, 81]
dated = partial(wide, name="date", time=DAYS)
by_day = partial(wide, name="day")
doses = partial(long, label="dose", entries=(0.5, 2.0))


def timeless(level):
    return wide(level).drop(columns="time")


def hourly(level, zone=None):
    return pd.DataFrame({"date": HOURS.tz_localize(zone), "y": curve(level, range(96))})


def in_zone(table, zone):
    return table.assign(date=table.date.dt.tz_convert(zone))


def split_stamps(table, form):
    return table.assign(date=table.date.dt.strftime("%Y-%m-%d"), clock=form(table.date.dt))


def petab(level, name):
    return long(level).assign(offset=np.nan, dose=np.arange(24) % 5).rename(columns={"y": name})


def stacked(name, entries, shift=0.0):
    """Trials, each of which is measured `shift` later than the one before."""
    times = [TIME[:9:3] + shift * place for place in range(len(entries))]
    parts = zip(entries, times, strict=True)
    return pd.concat(
        [pd.DataFrame({name: entry, "time": t, "y": curve(1, t)}) for entry, t in parts],
        ignore_index=True,
    )


def sites(level, dims=("time", "site"), labels=("north", "south")):
    values = wide(level)[["y", "z"]].to_numpy()
    return xr.DataArray(values, dict(zip(dims, (TIME, list(labels)), strict=True)), dims)


def stepped(level):
    return xr.DataArray(curve(level), {"date": ("step", DAYS)}, "step")


def cooling(level, name):
    return wide(level, name).rename(columns={"y": "T"})


def flagged(level):
    """Each of its runs has both values in the channel that is measured."""
    return long(level).assign(y=lambda rows: 1.0 * (rows.y > 3.8), chance=level / 2)


def replicated(level):
    rng = np.random.default_rng(int(10 * level))
    return pd.DataFrame(
        {"time": TIME.repeat(2), "y": rng.integers(2, size=24), "z": rng.random(24)}
    )


def in_parts(level):
    return timeless(level).assign(day=DAYS.day, Month=DAYS.month)


def integrated(level):
    return solve_ivp(lambda t, y: -y / 4, (0, 11), [level, 2 * level], t_eval=TIME)


# An observation that is cut from the run at level 1, its simulator, and its number of values.
READ = {
    "as many rows at other times": (
        pd.DataFrame({"time": TIME, "y": 1 + TIME}),
        lambda level: pd.DataFrame({"time": 2 * TIME, "y": level + 2 * TIME}),
        12,
    ),
    "headers in another case": (wide(1)[3:].set_axis([" Time", "Y ", "z"], axis=1), wide, 18),
    "labels in another case": (long(1).replace({"north": " North"})[2:], long, 22),
    "accents that are stored apart": (
        long(1, entries=("Ko\u0308ln", "Bonn")),
        partial(long, entries=("K\u00f6ln", "Bonn")),
        24,
    ),
    "numbers as labels": (doses(1)[::-2], doses, 12),
    "numbers as labels in an index": (
        doses(1).set_index(["dose", "time"])[5:],
        lambda level: doses(level).set_index(["dose", "time"]),
        19,
    ),
    "a label that names columns": (wide(1).melt("time")[4:], wide, 20),
    "columns that a label names": (wide(1)[4:], lambda level: wide(level).melt("time"), 16),
    "values under two names": (
        petab(1, "measurement")[3:],
        partial(petab, name="simulation"),
        21,
    ),
    "a run that keeps the measurements": (
        petab(1, "measurement"),
        lambda level: petab(1, "measurement").assign(simulation=long(level).y),
        24,
    ),
    "a binary channel beside spare columns": (
        flagged(1).drop(columns="chance").assign(weight=0.5),
        flagged,
        24,
    ),
    "a date and a clock time": (
        split_stamps(hourly(1).iloc[SEEN], lambda stamps: stamps.strftime("%H:%M")),
        hourly,
        5,
    ),
    "a date and objects of time": (
        split_stamps(hourly(1).iloc[SEEN], lambda stamps: stamps.time),
        hourly,
        5,
    ),
    "daily stamps in another zone": (
        in_zone(hourly(1, "UTC")[9::24], "Europe/Berlin"),
        partial(hourly, zone="UTC"),
        4,
    ),
    "days of another zone": (
        dated(1, time=DAYS.tz_localize("Asia/Tokyo"))[3:9],
        partial(dated, time=DAYS.tz_localize("UTC")),
        12,
    ),
    "no zone beside UTC": (hourly(1).iloc[SEEN], partial(hourly, zone="UTC"), 5),
    "no zone over the same span": (hourly(1), partial(hourly, zone="Europe/Berlin"), 96),
    "dates with a weekday": (
        dated(1, name="Sampled", time=DAYS.strftime("%a %d %b %Y"))[4::2],
        dated,
        8,
    ),
    "years against their last days": (
        dated(1, time=pd.period_range("1950", periods=12, freq="Y"))[3:],
        partial(dated, time=pd.date_range("1950", periods=12, freq="YE")),
        18,
    ),
    "stamps of a fast logger": (
        dated(1, time=pd.date_range("2024", periods=12, freq="100ns"))[3:],
        partial(dated, time=pd.date_range("2024", periods=12, freq="100ns")),
        18,
    ),
    "dates against as many plain steps": (dated(1)[::-1], timeless, 24),
    "dates in parts, in their order": (in_parts(1), dated, 24),
    "the result of solve_ivp": (integrated(1).y.T[:8], integrated, 16),
    "a run that lacks a column that was not measured": (
        wide(1)[["time", "y"]],
        lambda level: wide(level).iloc[:, : 2 if level == 1 else 3],
        12,
    ),
    "a spare column that counts the steps": (by_day(1)[:8], wide, 16),
    "the same grid on both sides": (by_day(1)[:8], by_day, 24),
    "remarks and a spreadsheet's empty rows": (
        long(1).assign(note=["checked", *[None] * 23]).reindex(range(27)),
        long,
        24,
    ),
    "an empty last column": (wide(1)[2:].assign(remarks=np.nan), wide, 20),
    "trials by a usual name": (stacked("Replicate", "abc"), wide, 9),
    "trials against numbered runs": (
        stacked("run", [1, 2, 3]),
        lambda level: wide(level).assign(run=round(10 * level)),
        9,
    ),
    "remarks in the runs alone": (
        wide(1).assign(note=np.nan),
        lambda level: wide(level).assign(note="ok"),
        24,
    ),
    "a remark that names a channel": (wide(1).assign(note="z"), wide, 24),
    "the row numbers of two files": (
        wide(1)[4:].assign(**{"Unnamed: 0": range(8)}),
        lambda level: wide(level).assign(**{"Unnamed: 0": range(12)}),
        16,
    ),
    "a first trial that lacks a channel": ([wide(1)[["time", "y"]], wide(1)], wide, 36),
    "polars": (pl.DataFrame(long(1)[::-2].to_dict("list")), long, 12),
    "xarray by its labels": (sites(1)[3:, ::-1].T, sites, 18),
    "one site of an xarray": (
        sites(1, ("day", "site"))[5:].sel(site="north"),
        lambda level: sites(level, ("day", "site")).sel(site="north", drop=True),
        7,
    ),
    "xarray with two axes of numbers": (
        sites(1, ("day", "depth"), (1, 5))[3:],
        partial(sites, dims=("day", "depth"), labels=(1, 5)),
        18,
    ),
    "xarray with dates beside its steps": (stepped(1)[3:], stepped, 9),
    "a dict of series with their own dates": (
        {"y": dated(1).set_index("date").y[3:], "z": dated(1).set_index("date").z[:5]},
        dated,
        14,
    ),
    "T beside t": (
        cooling(1, "t").set_index("t")[3:],
        partial(cooling, name="time"),
        18,
    ),
    "labels that look like numbers": (
        long(1, entries=("<5", ">65"))[3:],
        partial(long, entries=("<5", ">65")),
        21,
    ),
    "labels that are dates": (
        long(1, entries=DAYS[:2], name="date", time=DAYS)[3:],
        partial(long, entries=DAYS[:2], name="date", time=DAYS),
        21,
    ),
    "single numbers": ({"b": 2.0, "A": 1.0}, lambda level: {"a": level, "b": 2 * level}, 2),
    "a number and a vector beside a series": (
        {"time": TIME[4:], "y": curve(1)[4:], "peak": 1, "ages": [1, np.nan, 3]},
        lambda level: {**wide(level), "peak": level, "ages": level * np.arange(1, 4)},
        11,
    ),
    "a number in each row of a table": (
        wide(1)[4:].assign(peak=1.0),
        lambda level: {**wide(level), "peak": level},
        17,
    ),
    "a steady state": (
        wide(1, time=np.r_[TIME[:-1], np.inf])[::-2],
        partial(wide, time=np.r_[TIME[:-1], np.inf]),
        12,
    ),
}


@pytest.mark.parametrize("kind", READ)
def test_each_value_is_held_against_the_same_value_of_a_run(kind):
    x_o, simulator, count = READ[kind]
    assert_is_first_run(against(x_o, simulator), count)


def with_plain_index(table):
    return table.reset_index(drop=True)


# The same, for data that are refused until `columns` is what the message prints.
UNSETTLED = {
    "time under another name": (with_plain_index(by_day(1)[4:]), by_day, 16, "time"),
    "such a time newest first": (with_plain_index(by_day(1)[::-1]), by_day, 24, "time"),
    "such a time in any order": (by_day(1).sample(frac=1, random_state=0), by_day, 24, "time"),
    "such a time in a long table": (
        with_plain_index(long(1, name="day")[1::2]),
        partial(long, name="day"),
        12,
        "time",
    ),
    "such a time in a long x_o alone": (
        with_plain_index(long(1, name="day")[1::2]),
        long,
        12,
        "time",
    ),
    "such a time in x_o alone": (with_plain_index(by_day(1)[4::2]), wide, 8, "time"),
    "the same in any order": (by_day(1).sample(frac=1, random_state=0), wide, 24, "time"),
    "a time that is called trial": (
        with_plain_index(wide(1, "trial")[4:]),
        partial(wide, name="trial"),
        16,
        "time",
    ),
    "two columns of dates": (
        dated(1, name="sampled").assign(sent=DAYS - pd.Timedelta("2D")).iloc[4:, ::-1],
        dated,
        16,
        "time",
    ),
    "dates as whole numbers": (
        with_plain_index(dated(1, time=20240301 + TIME)[3:]),
        partial(dated, time=20240301 + TIME),
        18,
        "time",
    ),
    "a run's time under another name": (
        pd.DataFrame({"time": TIME, "y": 1 + TIME}),
        lambda level: pd.DataFrame({"t": 2 * TIME, "y": level + 2 * TIME}),
        12,
        "time",
    ),
    "two doses against one": (doses(1), lambda level: doses(level)[:12], 12, "series"),
    "subjects": (stacked("subject", ["s1", "s2", "s3"]), wide, 9, "trial"),
    "numbered subjects": (stacked("id", [17, 4, 9]), wide, 9, "trial"),
    "subjects at their own times": (stacked("id", [17, 4, 9], shift=1), wide, 9, "trial"),
    "a dose that no run has": (doses(1, entries=(0.5, 2.0, 8.0)), doses, 24, "series"),
}


@pytest.mark.parametrize("kind", UNSETTLED)
def test_a_refusal_prints_the_columns_that_settle_it(kind):
    x_o, simulator, count, role = UNSETTLED[kind]
    with pytest.raises(ValueError, match="columns=") as refusal:
        against(x_o, simulator)
    printed = map(ast.literal_eval, re.findall(r"columns=(\{.*?\})", str(refusal.value)))
    found = against(x_o, simulator, columns=next(one for one in printed if role in one))
    assert_is_first_run(found, count)
    assert len(found.x_o) == (3 if role == "trial" else 1)


def states(level):
    return wide(level).assign(state=np.where(curve(level) > 3.8, "open", "shut"))


def dosed(level):
    """It has the level just before and just after each dose."""
    return wide(level, time=np.repeat([0, 4, 8], 4) + np.tile([0, 1, 2, 4], 3))


def solved(level):
    times = np.linspace(0, 11, int(20 * level))
    return pd.DataFrame({"time": times, "y": curve(level, times)})


def with_unit(level, unit):
    return sites(level).assign_attrs(units=unit)


def weekly(level):
    return dated(level, time=pd.period_range("2024-01-01", periods=12, freq="W"))


REFUSED = {
    "a time that the runs lack": (wide(1)[4::2], timeless, "its time in column 'time'"),
    "serial dates": (dated(1, time=45_000 + TIME), dated, "'date'.*serial dates"),
    "as many serial dates": (wide(1, time=45_380 + TIME), dated, "'time'.*serial dates"),
    "dates in parts, newest first": (
        with_plain_index(in_parts(1)[::-1]),
        dated,
        "not in the order of 'Month', 'day'",
    ),
    "shuffled days against dates": (
        by_day(1).sample(frac=1, random_state=0),
        dated,
        "not in the order of 'day'",
    ),
    "years of two digits first": (
        dated(1, time=DAYS.strftime("%y-%m-%d")),
        dated,
        "day and year could be swapped",
    ),
    "channels in a list": ([wide(1).y, wide(1).z], wide, "Trial 1 of x_o has no value in 'y'"),
    "hours as numbers": (
        split_stamps(hourly(1).iloc[SEEN], lambda stamps: stamps.hour),
        hourly,
        "'clock'.*time of day",
    ),
    "no zone on one side": (
        hourly(1).iloc[SEEN],
        partial(hourly, zone="Europe/Berlin"),
        "time zone.*tz_localize",
    ),
    "stamps inside the periods of a run": (
        weekly(1).assign(date=lambda rows: rows.date.dt.end_time.dt.normalize())[:9],
        weekly,
        "runs are periods.*to_period",
    ),
    "no time against a solver's steps": (curve(1), solved, "'time' differs from run to run"),
    "a blank label": (long(1, entries=("north", None)), long, r"'site'.*row\(s\) 12, 13"),
    "a division by zero": (wide(1).replace(curve(1)[5], np.inf), wide, r"'y', row\(s\) 5"),
    "a blank time": (wide(1, time=[0, None, *TIME[2:]]), wide, r"no time in row\(s\) 1,"),
    "a blank trial": (stacked("run", [1, None]), wide, r"no trial in row\(s\) 3, 4, 5"),
    "states in words": (states(1), states, "'state'.*Give each state a number"),
    "two rows at a jump": (dosed(1).drop_duplicates("time"), dosed, "same time, such as 4"),
    "other units": (with_unit(1, "V"), partial(with_unit, unit="mV"), "'V'.*'mV'"),
    "only a covariate in common": (
        by_day(1).rename(columns=str.upper).set_axis(["day", "a", "b"], axis=1),
        by_day,
        "share only 'day'.*'a', 'b'",
    ),
    "numbered columns in another order": (
        sites(1, labels=(1, 10))[:, ::-1].to_pandas(),
        lambda level: sites(level, labels=(1, 10)),
        "headed '10', '1'",
    ),
    "trials with other columns": (
        [wide(1), wide(1).rename(columns={"z": "zed"})],
        wide,
        "Trial 1 of x_o has 'zed'",
    ),
    "a steady state that the runs lack": (
        wide(1, time=np.r_[TIME[:-1], np.inf]),
        wide,
        "steady state of 'y'",
    ),
    "a vector of another size": (
        {**wide(1), "ages": [1, 2]},
        lambda level: {**wide(level), "ages": [level, 2, 3]},
        "'ages' has shape",
    ),
    "labels under two names": (
        long(1, "place"),
        lambda level: long(level).set_index(["site", "time"]),
        "'site' seems to tell series apart",
    ),
    "a row of units": (
        pd.concat([pd.DataFrame({"time": ["h"], "y": ["mg"]}), wide(1)[["time", "y"]]]),
        wide,
        "'h' in row 0.*a row of units",
    ),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_could_be_misread_is_refused_with_its_cause(kind):
    x_o, simulator, message = REFUSED[kind]
    with pytest.raises((ValueError, TypeError), match=message):
        against(x_o, simulator)


def test_a_binary_channel_with_replicates_is_no_label():
    found = against(replicated(1), replicated)
    assert found.match.roles == {"time": ["time"], "values": ["y", "z"]}


def test_the_summary_gives_every_column_its_role():
    x_o = pd.concat(long(1).assign(subject=name, sd=0.2, note="ok") for name in "ab")
    found = against(x_o, long, columns={"trial": "subject"}, noise=x_o.sd)
    assert found.matched.endswith(
        "time 'time'; series 'site'; trial 'subject'; values 'y'; error bars 'sd'; ignored "
        "'note'."
    )
    assert not found.warnings


def test_a_misspelt_single_number_is_reported():
    found = against({**wide(1), "peek": 1.0}, lambda level: {**wide(level), "peak": level})
    assert "The simulations have no 'peek'" in found.warnings[0]


def test_a_plain_run_gives_no_error_bars():
    x_o = wide(1)[["time", "y"]].assign(sd=0.2)[4:]
    found = against(x_o, lambda level: wide(level).to_numpy()[:, :2], noise=x_o.sd)
    assert_is_first_run(found, 8)


def test_given_values_pair_two_names_and_dismiss_the_other_columns():
    x_o = stacked("well", "abc").rename(columns={"y": "seen"}).assign(z=-1.0)
    found = against(x_o, wide, columns={"values": ["seen", "y"]})
    assert_is_first_run(found, 9)
    assert len(found.x_o) == 1 and not found.warnings


@pytest.mark.parametrize(
    "columns, message",
    [
        ({"times": "day"}, "some of 'time', 'series'"),
        ({"time": "y", "values": "y"}, "'y' twice"),
        ({"time": "week"}, "'week'.*x_o has 'date', 'y', 'clock'"),
        ({"series": "clock"}, "'clock' the role 'series'"),
        ({"time": ["date", "clock"]}, "'clock' the role 'time'.*09:30"),
    ],
)
def test_a_role_that_cannot_be_given_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        against(
            split_stamps(hourly(1)[:30], lambda stamps: stamps.hour), hourly, columns=columns
        )


@pytest.mark.parametrize("code", [-99, -999, 9999, 1e20])
def test_a_code_for_a_missing_value_is_refused_by_its_rows(code):
    x_o, runs = wide(1), [wide(level) for level in np.linspace(1, 2, 10)]
    x_o.loc[[2, 7], "z"] = code
    with pytest.raises(ValueError, match=r"'z', row\(s\) 2, 7, far outside"):
        selection(x_o, *runs)
    x_o.loc[[2, 7], "z"] = 30.0  # An outlier is for the noise to deal with.
    assert selection(x_o, *runs).x_o.max() == 30


def test_runs_that_stop_at_extinction_are_refused_until_they_are_padded():
    alive = pd.DataFrame({"time": TIME, "alive": np.maximum(6 - TIME, 0)})
    runs = [
        alive.assign(alive=np.maximum(start - TIME, 0))[: start + 1] for start in range(4, 16)
    ]
    with pytest.raises(ValueError, match="7 of the 12 runs end early"):
        selection(alive, *runs)
    padded = [run.set_index("time").reindex(TIME, method="ffill") for run in runs]
    found = selection(alive, *padded)
    np.testing.assert_array_equal(found.x[2], found.x_o[0])
    assert not found.failed.any()


def test_trials_keep_their_own_gaps():
    x_o = np.stack([curve(1), curve(1)])[..., None]
    x_o[0, 2:5] = x_o[1, 6:8] = np.nan
    found = against(x_o, curve)
    assert_is_first_run(found, 19)
    assert {tuple(np.isnan(run[:, 0])) for run in found.x} == set(
        map(tuple, np.isnan(x_o[..., 0]))
    )


def test_a_column_of_numbers_holds_trials_of_a_single_number():
    found = against(np.ones((4, 1)), lambda level: level)
    assert_is_first_run(found, 4)
    assert found.x_o.shape == (4, 1, 1)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-31", periods=12, freq="ME"),
        pd.date_range("1969-12-25", periods=12),
        pd.date_range("2024-03-25", periods=12, tz="Europe/Berlin"),
        pd.date_range("2024-10-26 20:00", periods=12, freq="h", tz="Europe/Berlin"),
        pd.period_range("2023Q1", periods=12, freq="Q"),
        pd.to_timedelta(100 * np.arange(12), "us"),
    ],
    ids=[
        "month ends",
        "about 1970",
        "days in a zone",
        "a clock change",
        "periods",
        "brief",
    ],
)
def test_times_come_back_as_they_were_given(times):
    simulator = partial(dated, time=times)
    observation = against(simulator(1), simulator).match.observation
    assert list(observation.clock.as_given(observation.times)) == list(times)
