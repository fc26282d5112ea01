"""Totals and means over periods, against what pandas makes of the same run."""

import numpy as np
import pandas as pd
import pytest
from selections import against, assert_is_first_run, curve

DAYS = pd.date_range("2024-01-01", "2024-06-30", name="date")
HOURS = pd.date_range("2024-10-24", "2024-10-30", freq="h", tz="Europe/Berlin", name="date")
STEPS = pd.Index(np.arange(1, 41) / 10, name="time")


def simulator_on(index):
    steps = np.arange(len(index))
    return lambda level: pd.DataFrame({"y": curve(level, steps), "z": level * steps}, index)


def ending_at(run, stamps):
    """Groups of rows, each of which ends at a stamp."""
    stamps = run.index[stamps]
    run = run[run.index <= stamps[-1]]
    return run.groupby(stamps[stamps.searchsorted(run.index)])


GROUPS = {
    "weeks": (DAYS, lambda run: run.groupby(DAYS.to_period("W"))),
    "months": (DAYS, lambda run: run.groupby(DAYS.to_period("M"))),
    "months as text": (DAYS, lambda run: run.groupby(DAYS.strftime("%Y-%m"))),
    "ISO weeks as text": (DAYS, lambda run: run.groupby(DAYS.strftime("%G-W%V"))),
    "stamps of weeks": (DAYS, lambda run: run.resample("W")),
    "stamps of months": (DAYS, lambda run: run.resample("ME")),
    "stamps of zoned weeks": (DAYS.tz_localize("Europe/Berlin"), lambda run: run.resample("W")),
    "quarters of months": (
        pd.period_range("2020-01", periods=24, freq="M"),
        lambda run: run.groupby(run.index.asfreq("Q")),
    ),
    "days across a clock change": (
        HOURS[1:],
        lambda run: ending_at(run, run.index.hour == 0),
    ),
    "intervals": (
        STEPS,
        lambda run: run.groupby(pd.cut(STEPS, [0, 0.5, 2, 2.3, 4]), observed=True),
    ),
    "intervals that hold their start": (
        STEPS,
        lambda run: run.groupby(pd.cut(STEPS, [0.1, 1, 3, 4], right=False), observed=True),
    ),
    "regular numbers": (STEPS, lambda run: ending_at(run, np.arange(4, 40, 5))),
    "uneven numbers": (STEPS, lambda run: ending_at(run, [4, 7, 18, 25, 39])),
    "uneven dates": (DAYS, lambda run: ending_at(run, [9, 12, 30, 47, 60])),
}


@pytest.mark.parametrize("way", ["sum", "mean"])
@pytest.mark.parametrize("kind", GROUPS)
def test_a_run_is_aggregated_over_the_periods_of_x_o(kind, way):
    index, grouped = GROUPS[kind]
    simulator = simulator_on(index)
    x_o = grouped(simulator(1)).agg(way)
    assert_is_first_run(against(x_o[::-1], simulator, aggregate=way), x_o.size)


daily = simulator_on(DAYS)
WEEKS = daily(1).resample("W").sum()


def test_a_skipped_stamp_is_a_gap_and_the_first_period_is_printed():
    found = against(WEEKS.iloc[[3, 4, 5, 7, 8, 11]], daily, aggregate="sum")
    assert_is_first_run(found, 12)
    assert (
        "sum of a run's steps after 2024-01-21 and up to and including 2024-01-28"
        in found.matched
    )


@pytest.mark.parametrize("is_long", [False, True])
def test_each_channel_has_its_own_way_and_step(is_long):
    x_o = pd.concat([WEEKS.y, daily(1).z.resample("ME").mean()], axis=1, sort=True)
    count = x_o.count().sum()
    x_o = x_o.reset_index().melt("date").dropna() if is_long else x_o
    assert_is_first_run(against(x_o, daily, aggregate={"y": "sum", "z": "mean"}), count)
    x_o = WEEKS.assign(z=daily(1).z)
    assert_is_first_run(against(x_o, daily, aggregate={"y": "sum"}), x_o.size)


@pytest.mark.parametrize("is_long", [False, True])
def test_a_row_with_no_value_starts_the_first_uneven_period(is_long):
    x_o = ending_at(daily(1), [80, 89, 92, 110, 127]).sum()
    x_o.iloc[0] = np.nan
    x_o = x_o.reset_index().melt("date") if is_long else x_o
    with pytest.raises(ValueError, match="Add a row before it"):
        against(x_o.dropna(), daily, aggregate="sum")
    assert_is_first_run(against(x_o, daily, aggregate="sum"), 8)


def nested():
    return pd.DataFrame({"y": [1.0, 2.0]}, pd.IntervalIndex.from_arrays([1, 1], [2, 3], "left"))


@pytest.mark.parametrize(
    "x_o, simulator, aggregate, message",
    [
        (WEEKS.to_period(), daily, None, 'up to 7 steps.*aggregate="sum"'),
        (WEEKS.to_period(), daily, {"y": "sum"}, "values of 'z' are totals"),
        (WEEKS, daily, {"cases": "sum"}, "aggregate names 'cases'"),
        (WEEKS, daily, "total", 'must be "sum", "mean"'),
        (WEEKS.shift(-6, "D"), daily, "sum", "starts before.*stamp ends its period"),
        (WEEKS.to_numpy(), lambda level: daily(level).to_numpy(), "sum", "state their times"),
        (WEEKS[1:-1], lambda level: daily(level)[::3], "sum", "whole number of them"),
        (WEEKS, lambda level: pd.concat([daily(level)] * 2), "sum", "two rows of 'y', 'z'"),
        (nested(), simulator_on(STEPS), "sum", "differ in length"),
    ],
)
def test_unclear_periods_are_refused(x_o, simulator, aggregate, message):
    with pytest.raises(ValueError, match=message):
        against(x_o, simulator, aggregate=aggregate)
