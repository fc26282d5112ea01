"""The demo and the benchmark command."""

import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import OU
from matplotlib.image import imread

import benchmarks
from benchmarks import scoreboard
from benchmarks.accuracy import one_round as run
from benchmarks.helpers import measures
from benchmarks.helpers.measures import exact_gain, log_ratio_given
from benchmarks.helpers.observations import read_observation
from sbi_signature.__main__ import main


def test_the_demo_prints_an_estimate_near_the_exact_one(tmp_path, capsys):
    main(["--num-simulations", "100", "--plot", str(tmp_path / "plot.png")])
    row = next(line for line in capsys.readouterr().out.splitlines() if "theta1" in line)
    _, _, estimate, _, _, exact, _, _ = row.split()
    assert float(estimate) == pytest.approx(float(exact), abs=0.08)
    assert imread(tmp_path / "plot.png").std() > 0.05


def test_the_benchmark_resumes_reads_an_observation_and_draws(tmp_path):
    np.savetxt(tmp_path / "ou.csv", OU.observation[0], header="x", comments="")
    out = tmp_path / "results.csv"
    shared = f"--tasks ou --budgets 60 --out {out} --observation {tmp_path}/{{task}}.csv"
    run.main([*shared.split(), "--seeds", "0"])
    first = out.read_text()
    run.main([*shared.split(), "--seeds", "0", "1", "--figures", str(tmp_path)])
    table = pd.read_csv(out)
    assert out.read_text().startswith(first)
    assert list(table.seed) == [0, 1]
    assert (table.information_gain > 2).all() and (table.mean_distance <= table.w1).all()
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "ou_contours.png",
        "curves.png",
    }


@pytest.mark.parametrize("method", ["bespoke_resnet", "npe_summaries"])
def test_the_measures_shortcut_equals_sbis_own_call(method):
    theta, x = run.simulate(OU, 40, seed=0)
    estimator = run.train(method, OU, theta, x, OU.observation).eval()
    if method == "npe_summaries":
        expected = estimator.log_prob(theta[:, None], x[:1])[:, 0] - OU.prior.log_prob(theta)
    else:
        expected = estimator(theta, x[:1].expand_as(x))
    torch.testing.assert_close(log_ratio_given(estimator, OU.prior, x[:1])(theta), expected)


def test_the_exact_gain_from_a_few_draws_is_that_from_all():
    theta, x = run.simulate(OU, 60, seed=0)
    guide = run.train("signature", OU, theta[20:], x[20:], OU.observation)
    torch.manual_seed(1)
    draws = OU.prior.sample((measures.NUM_PRIOR_DRAWS,))
    pairs = zip(theta[:20], x[:20], strict=True)
    table = torch.stack([OU.log_likelihood(torch.cat([t[None], draws]), s) for t, s in pairs])
    expected = float((table[:, 0] - table.logsumexp(1)).mean()) + np.log(1 + len(draws))
    torch.manual_seed(1)  # For the same draws.
    assert exact_gain(OU, theta[:20], x[:20], guide) == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize("text", ["a,b\n1,2\n3.5,4\n", '\ufeff"1";"2"\r\n\r\n3.5;4;\r\n'])
def test_observation_files_are_read(tmp_path, text):
    (tmp_path / "x.csv").write_text(text)
    assert read_observation(tmp_path / "x.csv", (2, 2)).tolist() == [[[1, 2], [3.5, 4]]]


@pytest.mark.parametrize("text", ["1;2\n3,5;4\n", "1,2\n3,NA\n", "1,2\n3\n"])
def test_a_doubtful_observation_file_names_its_line(tmp_path, text):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(ValueError, match="line 2"):
        read_observation(tmp_path / "x.csv", (2, 2))


def test_the_scoreboard_fails_a_row_that_is_worse_by_more_than_its_noise(tmp_path, monkeypatch):
    shift = 0.0

    def row(seed, fit_seed):
        return {
            "gain": 5 * seed + 0.1 * fit_seed + shift,
            "coverage": 0.95 + shift / 5,
            "parts": "",
        }

    monkeypatch.setitem(scoreboard.ROWS, "made up", row)
    arguments = ["made up", "--workers", "1", "--figures", str(tmp_path / "figures.csv")]
    assert scoreboard.main(arguments) == 1  # Nothing is recorded yet.
    assert scoreboard.main([*arguments, "--record"]) == 0
    codes = []
    for shift in (1.0, -0.1, -0.2, np.nan):  # noqa: B007
        codes.append(scoreboard.main(arguments))
    assert codes == [0, 0, 1, 1]


def test_every_benchmark_imports():
    names = [one.name for one in pkgutil.walk_packages(benchmarks.__path__, "benchmarks.")]
    assert "benchmarks.accuracy.models" in names
    for name in names:
        importlib.import_module(name)


def test_the_scoreboard_needs_none_of_the_extras():
    script = (
        "import importlib.machinery as m; find = m.PathFinder.find_spec\n"
        "absent = ('ot', 'sbibm')\n"
        "m.PathFinder.find_spec = lambda n, *rest: None if n in absent else find(n, *rest)\n"
        "from benchmarks.scoreboard import ROWS; print(ROWS['once/spikes'](0, 0)['gain'])"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1]
    )
    assert float(output) > 1.5
