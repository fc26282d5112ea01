"""The check for every change to a fit: is any row worse than its committed figures?

Each row runs on three development seeds, and is compared with the committed figures of the
same seeds. Those hold three fits for each seed, which differ only in the fit's own seed, and
their spread is the row's noise. Times are printed, and never fail a row.
"""

import argparse
import csv
import sys
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from joblib import Parallel, delayed

from benchmarks.helpers.grid import RESULTS
from benchmarks.helpers.rows import ROWS
from sbi_signature.models.kinds import KINDS
from sbi_signature.models.pool.recipe import DefaultRecipe

SEEDS, FIT_SEEDS = (0, 1, 2), (0, 1, 2)
# For each figure: a map under which more is better, and the least change that counts.
FIGURES = {
    "gain": (lambda value: value, 0.05),
    "coverage": (lambda value: np.minimum(value, 0.9), 0.02),
    "noise error": (np.negative, 0.05),
    "c2st": (np.negative, 0.02),
}
STANDARD_ERRORS = 4  # The noise is itself an estimate, and there are dozens of figures.

Figures = dict[tuple[str, str], dict[int, list[float]]]
"""By row and figure, and then by seed, the value of each fit."""


def measure(row: str, seed: int, fit_seed: int, without: str | None) -> tuple[dict, float]:
    recipe = partial(DefaultRecipe, likelihoods=tuple(k for k in KINDS if k.name != without))
    started = time.perf_counter()
    with (
        warnings.catch_warnings(),
        mock.patch("sbi_signature.plugin.trainers.kernel.DefaultRecipe", recipe),
    ):
        warnings.simplefilter("ignore")
        return ROWS[row](seed, fit_seed), time.perf_counter() - started


def compare(figure: str, now: np.ndarray, committed: np.ndarray) -> tuple[float, float]:
    """The mean improvement of `(seeds,)` over `(seeds, fits)`, and how far it may fall."""
    merit, least = FIGURES[figure]
    num_seeds, num_fits = committed.shape
    variance = committed.var(1, ddof=1).mean() * (1 + 1 / num_fits) / num_seeds
    change = (merit(now) - merit(committed).mean(1)).mean()
    return float(change), max(STANDARD_ERRORS * float(variance) ** 0.5, least)


def read(path: Path) -> Figures:
    figures: Figures = defaultdict(dict)
    if path.exists():
        with path.open(newline="") as file:
            for row, figure, seed, *values in list(csv.reader(file))[1:]:
                figures[row, figure][int(seed)] = list(map(float, values))
    return dict(figures)


def write(path: Path, figures: Figures) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["row", "figure", "seed", *(f"fit {seed}" for seed in FIT_SEEDS)])
        for (row, figure), seeds in sorted(figures.items()):
            for seed, values in seeds.items() if row in ROWS else ():
                writer.writerow([row, figure, seed, *(f"{value:.4f}" for value in values)])


def verdict(
    figure: str, now: dict[int, list[float]], committed: dict | None
) -> tuple[str, bool]:
    values = np.array([now[seed][0] for seed in SEEDS])
    text = f"{figure} {values.mean():.2f}"
    if committed is None:
        return f"{text} (NOT RECORDED)", False
    change, allowed = compare(figure, values, np.array([committed[seed] for seed in SEEDS]))
    holds = change >= -allowed  # NaN fails too.
    return f"{text} ({change:+.2f} ± {allowed:.2f}{'' if holds else ' WORSE'})", holds


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run the rows whose name holds one of these")
    parser.add_argument("--record", action="store_true", help="replace the committed figures")
    parser.add_argument("--without", choices=[kind.name for kind in KINDS], help="a likelihood")
    parser.add_argument("--workers", type=int, default=-1)
    parser.add_argument("--figures", type=Path, default=RESULTS / "scoreboard.csv")
    args = parser.parse_args(argv)
    rows = [row for row in ROWS if any(word in row for word in args.words or [""])]
    if not rows:
        parser.error(f"No row matches. The rows are: {', '.join(ROWS)}")
    fits = [(seed, fit) for seed in SEEDS for fit in (FIT_SEEDS if args.record else [0])]
    outcomes = Parallel(args.workers, return_as="generator", batch_size=1)(
        delayed(measure)(row, *fit, args.without) for row in rows for fit in fits
    )
    committed, failed, started = read(args.figures), [], time.perf_counter()
    for row in rows:
        results, seconds = zip(*(next(outcomes) for _ in fits), strict=True)
        cells = []
        for figure in (name for name in FIGURES if name in results[0]):
            now = {seed: [] for seed in SEEDS}
            for (seed, _), result in zip(fits, results, strict=True):
                now[seed].append(result[figure])
            text, holds = verdict(figure, now, committed.get((row, figure)))
            cells.append(text)
            failed += [] if holds else [row]
            committed[row, figure] = now
        print(
            f"{row:<24}{'  '.join(cells):<66}{np.mean(seconds):5.1f} s  {results[0]['parts']}"
        )
        sys.stdout.flush()
        if args.record:  # Row by row, so that a stop loses little.
            write(args.figures, committed)
    worse = ", ".join(dict.fromkeys(failed)) or "none"
    print(f"Worse or unrecorded: {worse}. It took {time.perf_counter() - started:.0f} s.")
    return int(bool(failed) and not args.record)


if __name__ == "__main__":
    sys.exit(main())
