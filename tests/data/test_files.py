"""However a table was edited or saved, it is read as before, or a message names the cause."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
from selections import DAYS, TIME, against, assert_is_first_run, long, wide

SHAPES = [
    wide,
    partial(wide, name="date", time=DAYS),
    long,
    partial(long, name="date", time=DAYS),
    partial(long, label="dose", entries=(0.5, 2.0)),
]
VALUES = ["y", "z"]


def add_column(table, rng):
    count = len(table)
    contents = [
        "site 4",
        np.nan,
        7,
        np.arange(count) + 100,
        rng.normal(size=count),
        rng.integers(2, size=count),
        rng.choice(["checked", "late", None], count),
        [f"sample {row}" for row in range(count)],
        pd.Timestamp("2025-01-01"),
    ]
    name = f"extra {table.shape[1]}"
    table.insert(rng.integers(table.shape[1] + 1), name, contents[rng.integers(len(contents))])
    return table, name


def respell_column(table, rng):
    name = rng.choice(table.columns)
    return table.rename(columns={name: f" {name.upper()}"}), name


def rename_column(table, rng):
    name = rng.choice(table.columns)
    return table.rename(columns={name: f"my {name}"}), name


def reorder_columns(table, rng):
    return table.iloc[:, rng.permutation(table.shape[1])], None


def reorder_rows(table, rng):
    return table.sample(frac=1, random_state=rng, ignore_index=bool(rng.integers(2))), None


def blank_column(table, rng):
    name = rng.choice(table.columns)
    return table.assign(**{name: np.nan}), name


def blank_cell(table, rng):
    name = rng.choice(table.columns)
    is_blank = np.arange(len(table)) == rng.integers(len(table))
    return table.assign(**{name: table[name].mask(is_blank)}), name


def add_blank_row(table, rng):
    rows = np.insert(np.arange(len(table)), rng.integers(len(table) + 1), -1)
    return table.reset_index(drop=True).reindex(rows).reset_index(drop=True), None


EDITS = [
    add_column,
    respell_column,
    rename_column,
    reorder_columns,
    reorder_rows,
    blank_column,
    blank_cell,
    add_blank_row,
]


def check_edited(seed):
    rng = np.random.default_rng(seed)
    simulator, touched = SHAPES[seed % len(SHAPES)], []
    x_o = simulator(1)
    x_o = x_o[x_o.index % 12 >= rng.choice([0, 4])].reset_index(drop=True)
    for edit in rng.choice(EDITS, 3):
        edited, name = edit(x_o.copy(), rng)
        if name is None:
            x_o = edited
        elif (word := name.lower().split()[-1]) not in touched:  # One edit for each column.
            x_o, touched = edited, [*touched, word]
    try:
        found = against(x_o, simulator)
    except (ValueError, TypeError) as error:
        assert any(f"{name}'" in str(error).lower() for name in touched), error
        return "refused"
    reported = found.match.left_out
    kept = [n for n in x_o if n.lower().split()[-1] in VALUES and n not in reported]
    assert all(repr(name) in " ".join(found.warnings) for name in reported)
    assert_is_first_run(found, x_o[kept].count().sum())
    return "read"


def test_an_edited_table_is_read_as_before_or_the_edit_is_named():
    outcomes = [check_edited(seed) for seed in range(200)]
    assert outcomes.count("read") > 80 and "refused" in outcomes


def saved(table, **options):
    return table.to_csv(**{"index": False} | options)


def each_line(change, start=0):
    def save(table):
        lines = saved(table).splitlines()
        return "\n".join([*lines[:start], *map(change, lines[start:])])

    return save


def serial(table):
    return saved(table.assign(date=(table.date - pd.Timestamp("1899-12-30")).dt.days))


def with_units(table):
    header, rows = saved(table).split("\n", 1)
    return "\n".join([header, "," * (table.shape[1] - 1) + "mg", rows])


# How a file is saved, and what a refusal must say. Where that is None, the file must be read.
SAVED = {
    "plainly": (saved, None),
    "with its index": (partial(saved, index=True), None),
    "on Windows": (partial(saved, lineterminator="\r\n"), None),
    "with a byte order mark": (lambda table: "\ufeff" + saved(table), None),
    "all quoted": (partial(saved, quoting=1), None),
    "newest first": (lambda table: saved(table[::-1]), None),
    "headers in capitals": (lambda table: saved(table.rename(columns=str.upper)), None),
    "spaces after commas": (each_line(lambda line: line.replace(",", ", ")), None),
    "spaces around commas": (each_line(lambda line: line.replace(",", " , ")), None),
    "all lines end in a comma": (each_line(lambda line: line + ","), None),
    "empty rows": (lambda table: saved(table) + ",,\n,,\n", None),
    "American dates": (partial(saved, date_format="%m/%d/%Y"), None),
    "European dates": (partial(saved, date_format="%d.%m.%y"), None),
    "names of months": (partial(saved, date_format="%d-%b-%y"), None),
    "dates with midnight": (partial(saved, date_format="%m/%d/%Y 12:00:00 AM"), None),
    "only the rows end in a comma": (each_line(lambda line: line + ",", 1), "index_col=False"),
    "semicolons": (partial(saved, sep=";"), "separator"),
    "tabs": (partial(saved, sep="\t"), "separator"),
    "semicolons and decimal commas": (partial(saved, sep=";", decimal=","), "separator"),
    "decimal commas": (partial(saved, decimal=","), r"holds '\d,\d+' in row 0.*decimal=','"),
    "no header": (partial(saved, header=False), "header"),
    "a title": (lambda table: "Results of March,,\n" + saved(table), "header"),
    "a title in one cell": (lambda table: "Results\n" + saved(table), "^(?!.*None).*header"),
    "a row of units": (with_units, "'mg' in row 0.*units"),
    "a row of totals": (lambda table: saved(table) + "Total,,99\n", r"row(\(s\))? \d+"),
    "a header in the middle": (lambda table: saved(table) + saved(table), r"in row \d+"),
    "serial dates": (serial, "serial dates"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_saved_file_is_read_as_before_or_its_fault_is_named(way):
    save, message = SAVED[way]
    for simulator in SHAPES[:4]:
        table = simulator(1)
        table = table[table.index % len(TIME) != 2]
        if way == "serial dates" and "date" not in table:
            continue
        x_o = pd.read_csv(io.StringIO(save(table)))
        if message is None:
            np.testing.assert_allclose(
                against(x_o, simulator).x_o, against(table, simulator).x_o
            )
        else:
            with pytest.raises((ValueError, TypeError), match=message):
                against(x_o, simulator)
