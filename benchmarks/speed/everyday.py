"""The time of everyday calls, alone and three at once. Run it with nothing else.

Each timing has a new process, which uses only the public interface. So `--checkout` can time
another version, into another `--out`.
"""

import argparse
import json
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks.helpers.grid import RESULTS, run_grid

PROGRAM = """
import json, resource, sys, time, torch
from sbi_signature import get_method
from sbi_signature.tasks import get_task

method, name, count, work = sys.argv[1:]
task = get_task(name)

def trainer(count):
    torch.manual_seed(100)
    theta = task.prior.sample((count,))
    inference = get_method(method)(task.prior, seed=0, show_progress_bars=False)
    return inference.append_simulations(theta, task.simulator(theta))

trainer(30).train()
inference = trainer(int(count))
if work == "sample":
    inference.train()
    posterior = inference.build_posterior().set_default_x(task.observation)
print(flush=True)
sys.stdin.readline()
started = time.perf_counter()
if work == "sample":
    posterior.sample((1000,), show_progress_bars=False)
elif work == "calibrate":
    from sbi_signature import calibrate
    calibrate(task.simulator, task.prior, task.observation, int(count), batched=True,
              seed=0, show_progress_bars=False)
else:
    getattr(inference, work)()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(json.dumps([time.perf_counter() - started, peak]))
"""


def run(case: str, folder: Path, at_once: int) -> list[float]:
    """The slowest process's seconds and peak GB. All start their clocks together."""
    command = [sys.executable, "-c", PROGRAM, *case.split()]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen(command, cwd=folder, **pipes) for _ in range(at_once)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    return max(json.loads(process.communicate()[0].splitlines()[-1]) for process in processes)


CASES = [
    *[
        (f"signature ou 500 {work}", n)
        for work in ("train", "diagnose", "sample")
        for n in (1, 3)
    ],
    ("gru_resnet ou 500 train", 1),
    ("signature ou 200 calibrate", 1),
    ("signature brock_hommes 500 train", 1),
    ("signature forced_var 1000 train", 1),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkout", type=Path, default=Path(__file__).parents[2])
    parser.add_argument("--out", type=Path, default=RESULTS / "everyday.csv")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="run the cases that contain this")
    args = parser.parse_args()

    def measure(case: str, at_once: int) -> dict:
        runs = [run(case, args.checkout, at_once) for _ in range(args.repeats)]
        seconds, peak = map(statistics.median, zip(*runs, strict=True))
        return {"repeats": args.repeats, "seconds": seconds, "peak_gb": peak}

    jobs = [{"case": case, "at_once": count} for case, count in CASES if args.only in case]
    run_grid(measure, jobs, args.out, 1)


if __name__ == "__main__":
    main()
