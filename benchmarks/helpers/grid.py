"""Run a grid of jobs through joblib, appending to a CSV so that it can be resumed."""

import argparse
import csv
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from joblib import Parallel, delayed

from sbi_signature.runtime.seeding import seeded

RESULTS = Path(__file__).parents[1] / "results"


def run_grid(
    measure: Callable[..., dict], jobs: list[dict], path: Path, num_workers: int | None
) -> None:
    """Add a row `job | measure(**job)` for every job that `path` does not hold yet."""
    rows = []
    if path.exists():
        with path.open(newline="") as file:
            rows = list(csv.DictReader(file))
    pending = [
        job
        for job in jobs
        if not any(all(row[key] == str(job[key]) for key in job) for row in rows)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    parallel = Parallel(num_workers, return_as="generator_unordered", batch_size=1)
    for row in parallel(delayed(_row)(measure, job) for job in pending):
        with path.open("a", newline="") as file:
            writer = csv.DictWriter(file, list(row), lineterminator="\n")
            if file.tell() == 0:
                writer.writeheader()
            writer.writerow(row)
        print(*row.values(), flush=True)


def _row(measure: Callable[..., dict], job: dict) -> dict:
    return job | {
        name: float(f"{value:.5g}") if isinstance(value, float) else value
        for name, value in measure(**job).items()
    }


@dataclass(frozen=True)
class Study:
    """A measure, and the jobs that it is called with. Each job has a seed."""

    measure: Callable[..., dict]
    jobs: list[dict]

    @classmethod
    def over(cls, measure: Callable[..., dict], **axes) -> "Study":
        combinations = itertools.product(*axes.values())
        return cls(measure, [dict(zip(axes, values, strict=True)) for values in combinations])


def _seeded(measure: Callable[..., dict], **job) -> dict:
    with seeded(job["seed"] + 2 * 10**6):
        return measure(**job)


def run_studies(prefix: str, studies: dict[str, Study], description: str) -> None:
    """The command line of a module of studies. Each has its CSV, and prints its table."""
    import pandas as pd  # The scoreboard must run without the benchmarks' extras.

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument(
        "--only", nargs="+", default=[], help="run jobs with one of these values"
    )
    parser.add_argument("--first-seed", type=int, default=100, help="another, for development")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, default=RESULTS, help="folder for the CSV files")
    args = parser.parse_args()
    for name in args.studies:
        study, path = studies[name], args.out / f"{prefix}_{name}.csv"
        jobs = [job | {"seed": job["seed"] - 100 + args.first_seed} for job in study.jobs]
        jobs = [
            job for job in jobs if not args.only or set(map(str, job.values())) & set(args.only)
        ]
        run_grid(partial(_seeded, study.measure), jobs, path, args.workers)
        keys = [key for key in study.jobs[0] if key != "seed"]
        rows = pd.read_csv(path).drop(columns="seed").assign(study=name)
        table = rows.groupby(["study", *keys], sort=False).agg(["mean", "median"])
        print(table.round(3).to_string())
