"""The demo and the benchmark command."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import OU
from matplotlib.image import imread

from benchmarks import run
from benchmarks.measures import exact_gain, log_ratio_given
from benchmarks.observations import read_observation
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
    draws = OU.prior.sample((10_000,))
    pairs = zip(theta[:20], x[:20], strict=True)
    table = torch.stack([OU.log_likelihood(torch.cat([t[None], draws]), s) for t, s in pairs])
    expected = float((table[:, 0] - table.logsumexp(1)).mean()) + np.log(10_001)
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
