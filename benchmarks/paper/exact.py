"""Print the exact posterior of each of the paper's tasks, and the prior's W1 to it."""

import argparse

from benchmarks.accuracy.one_round import load_target
from benchmarks.helpers.common import PAPER_BUDGETS
from benchmarks.helpers.grid import RESULTS
from benchmarks.helpers.measures import wasserstein
from sbi_signature.runtime.seeding import seeded
from sbi_signature.tasks import get_task

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observation", help="as for benchmarks.accuracy.one_round")
    pattern = parser.parse_args().observation
    for task in map(get_task, PAPER_BUDGETS):
        *_, reference = load_target(task, pattern, RESULTS / "accuracy.csv")
        with seeded(1):
            w1 = wasserstein(task.prior.sample((len(reference),)), reference)
        mean, sd = (moment.numpy().round(4) for moment in (reference.mean(0), reference.std(0)))
        print(f"{task.name}: mean {mean}, sd {sd}, W1 of the prior {w1:.2f}")
