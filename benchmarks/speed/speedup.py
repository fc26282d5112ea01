"""Speed as ratios within one run, against an earlier checkout. Run it with nothing else.

    mkdir ../baseline && git archive 22157bd | tar -x -C ../baseline
    python -m benchmarks.speed.speedup --baseline ../baseline

Each timing has a new process, which uses only the public interface.
"""

import argparse
import json
import statistics
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, required=True)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="run the rows that contain this")
    args, known = parser.parse_args(), {}

    def measure(case: str, folder: Path = CHECKOUT, at_once: int = 1) -> list[float]:
        if (key := (case, folder, at_once)) not in known:
            runs = [run(*key) for _ in range(args.repeats)]
            known[key] = [statistics.median(column) for column in zip(*runs, strict=True)]
        return known[key]

    ou, gru = "signature ou 500", ["gru_resnet ou 500 train"]
    large = "signature forced_var 1000 train"
    rows = {
        "train, ou, against GRU-ResNet": ([f"{ou} train"], gru),
        "train, ou, against the baseline": ([f"{ou} train"], [f"{ou} train", args.baseline]),
        "train, forced_var, against the baseline": ([large], [large, args.baseline]),
        "diagnose, against train": ([f"{ou} diagnose"], [f"{ou} train"]),
    }
    rows["calibrate, 200 runs of ou, against GRU-ResNet"] = ["signature ou 200 calibrate"], gru
    for work in ("train", "diagnose", "sample"):
        case = f"{ou} {work}"
        rows[f"three at once, {work}"] = [case, CHECKOUT, 3], [case]
    print("| Work | Seconds | Against | Ratio | Peak GB | Against |")
    for label, pair in rows.items():
        if args.only in label:
            (seconds, peak), (other, other_peak) = (measure(*case) for case in pair)
            cells = seconds, other, seconds / other, peak, other_peak
            print(f"| {label} |", *(f"{cell:.2f} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
