"""The folder holds what happened, and says when a resumed call differs from the last."""

import errno
import shutil
import threading
import warnings
from unittest import mock

import filelock
import numpy as np
import pytest
import torch
from helpers import FIXTURES
from scipy import stats
from simulators import PRIOR, QUIET, X_O, line, run

from sbi_signature import SignatuRE
from sbi_signature.plugin.trainers.kernel import study_of
from sbi_signature.runs import locks

pytestmark = [pytest.mark.filterwarnings("ignore:Only"), pytest.mark.usefixtures("rough_fits")]


def test_a_wider_prior_gets_its_new_part_explored(tmp_path):
    def mirrored(theta, seed):
        return line(theta | {"start": abs(theta["start"])}, seed)

    run(mirrored, 45, prior=PRIOR | {"start": stats.uniform(0, 2)}, runs=tmp_path)
    with pytest.warns(match="% of the prior lies outside"):
        run(mirrored, 45, runs=tmp_path)
    result = run(mirrored, 120, runs=tmp_path)
    assert (result.inference.get_simulations()[0][45:60, 0] < 0.01).all()
    assert (result.samples[:, 0] < 0).float().mean() == pytest.approx(0.5, abs=0.2)


def test_no_pending_theta_outside_a_narrower_prior_is_run(tmp_path):
    proposed, prior = (
        SignatuRE(PRIOR, runs=tmp_path).propose(16),
        PRIOR | {"start": stats.uniform()},
    )
    inside = proposed[(proposed[:, 0] >= 0) & (proposed[:, 0] <= 1)]
    assert torch.equal(SignatuRE(prior, runs=tmp_path).pending, inside)
    theta = run(count=20, prior=prior, runs=tmp_path).inference.get_simulations()[0]
    assert len(inside) >= 3 and torch.equal(theta[: len(inside)], inside)
    assert ((theta[:, 0] >= 0) & (theta[:, 0] <= 1)).all()


def test_theta_is_stored_as_it_was_run_and_too_few_digits_are_named():
    inference = SignatuRE({"day": stats.uniform(2_460_000, 100)}, seed=0)
    with pytest.warns(match="Six digits cannot tell"):
        theta = inference.propose(32)
    inference.append_simulations(theta[:2], np.random.rand(2, 5))
    assert torch.equal(inference.pending, theta[2:])
    with pytest.warns(match="Six digits cannot tell"):
        inference.append_simulations([2_460_050.0], np.random.rand(1, 5))
    assert 2_460_050 in inference.get_simulations()[0] and len(inference.pending) == 29


def test_any_flipped_bit_costs_at_most_its_own_run_and_changes_no_value(tmp_path):
    inference, x = SignatuRE(PRIOR, runs=tmp_path), np.random.rand(2, 10).astype(np.float32)
    theta = inference.append_simulations(inference.propose(2), x).get_simulations()[0]
    file = sorted(tmp_path.glob("results/*"))[1]
    content, lost = file.read_bytes(), 0
    for place in range(0, len(content), 13):
        file.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            study_of(inference).store.folder.read_again()
            records = study_of(inference).store.folder.read_new()[2:]
        assert len(records) + sum(file.name in str(one.message) for one in caught) == 2
        for row, record in enumerate(records):
            assert (record.theta == theta[row].numpy()).all() and (
                record.series.array == x[row]
            ).all()
        lost += len(records) == 1
    assert lost > 100


def test_adding_a_result_lists_no_folder_unless_another_process_wrote(tmp_path):
    inference, other = SignatuRE(PRIOR, runs=tmp_path), SignatuRE(PRIOR, runs=tmp_path)
    theta = other.propose(4)
    inference.append_simulations(theta[:1], [X_O])
    with mock.patch("pathlib.Path.iterdir", side_effect=AssertionError):
        inference.append_simulations(theta[1:3], [X_O, X_O])
    assert torch.equal(other.pending, theta[3:])


def test_runs_that_were_good_are_never_read_as_failed(tmp_path):
    inference, x = SignatuRE(PRIOR, runs=tmp_path, allow_missing=True), np.ones((3, 10))
    x[1, 4] = np.nan
    inference.append_simulations(inference.propose(3), x)
    with pytest.raises(ValueError, match="(?s)1 of the series.*allow_missing"):
        SignatuRE(PRIOR, runs=tmp_path)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_mount_without_locks_serves_one_process(tmp_path, code):
    (tmp_path / "locks").mkdir()
    (tmp_path / "locks" / "proposing").write_text("1234\nanother-host\n")
    no_locks = mock.patch("fcntl.flock", side_effect=OSError(code, "No locks"))
    with no_locks, pytest.warns(match="no file locks.*Several at once"):
        assert run(count=10, runs=tmp_path).summary().num_simulations == 10


@pytest.mark.parametrize("name", ["proposing", "0000000"])
def test_a_lock_that_is_never_freed_is_named_and_can_be_deleted(tmp_path, monkeypatch, name):
    SignatuRE(PRIOR, runs=tmp_path).propose(10)
    monkeypatch.setattr(locks, "PATIENCE_SECONDS", 0.1)
    path = tmp_path / "locks" / name
    with filelock.FileLock(path), pytest.warns(match=f"{name}. If that process is dead"):
        threading.Timer(2, path.unlink).start()
        assert run(count=10, runs=tmp_path).summary().num_simulations == 10


def fragile(theta, seed):
    if theta["start"] > 1:
        raise FloatingPointError("the step size underflowed")
    return None if theta["end"] > 1.5 else line(theta, seed)


def test_failures_are_counted_grouped_and_traced(tmp_path, capsys):
    options = {"count": 32, "batch_size": 32}
    text = str(run(fragile, runs=tmp_path, show_progress_bars=True, **options).summary())
    first = next(
        one for one in text.splitlines() if one.startswith("8 raised FloatingPointError")
    )
    with open(first.partition("See ")[2]) as file:
        report = file.read()
    assert "in fragile" in report and "underflowed" in report and "'start': 1." in report
    assert "3 returned None" in text and "11 failed" in capsys.readouterr().err
    assert "in fragile" in str(run(fragile, **options).summary())


def test_a_size_past_the_limits_is_refused_early_and_fails_no_run(tmp_path):
    calls = []
    with pytest.raises(ValueError, match="50,001 steps"):
        run(calls.append, x_o=np.arange(50_001.0))
    with pytest.raises(ValueError, match="51 parameters"):
        run(calls.append, prior=[stats.norm()] * 51)
    assert not calls
    with pytest.raises(ValueError, match="501 channels"):
        run(lambda theta: np.ones((600, 501)), x_o=np.ones((600, 501)), runs=tmp_path)
    assert len(list(tmp_path.glob("results/*"))) == 1 and not list(tmp_path.glob("failures/*"))


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_folder_opens_whole(tmp_path, version):
    shutil.unpack_archive(FIXTURES / f"runs_v{version}.zip", tmp_path)
    recorded = np.load(FIXTURES / f"runs_v{version}_values.npz")
    inference = SignatuRE(PRIOR, runs=tmp_path, **QUIET)
    for ours, name in zip(inference.get_simulations(), ("theta", "x", "is_first"), strict=True):
        np.testing.assert_array_equal(ours, recorded[name])
    np.testing.assert_array_equal(inference.pending, recorded["pending"])
    results = study_of(inference).store.results.values()
    if version == 1:  # It kept no causes.
        assert ["ZeroDivisionError" in one.error for one in results if one.error] == [True]
    else:
        causes = {one.cause for one in results}
        assert causes == {"", "raised FloatingPointError", "returned None, NaN or Inf"}
