import dataclasses
import gzip
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, OU, fit, thinned

import sbi_signature
from sbi_signature import K2RE, SignatuRE
from sbi_signature.runtime import saving


@pytest.fixture
def saved(ou_estimator, tmp_path):
    ou_estimator.save(tmp_path / "estimator")
    return tmp_path / "estimator"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in (members | {name: change(members[name])}).items():
            archive.writestr(member, data)


@pytest.mark.parametrize("trainer", [SignatuRE, K2RE, SignatuRE.paper, K2RE.paper])
def test_a_loaded_estimator_gives_the_same_posterior(trainer, ou_data, tmp_path):
    theta, x = ou_data[0][:50], thinned(ou_data[1][:50])
    x[:3] = torch.nan
    options = {} if isinstance(trainer, type) else {"num_trials": 3}
    inference, estimator = fit(
        OU.prior, theta, x, trainer, True, time_channel=0, allow_missing=True, **options
    )
    estimator.save(tmp_path / "estimator")
    loaded = SignatuRE(OU.prior).build_posterior(sbi_signature.load(tmp_path / "estimator"))
    assert torch.equal(
        loaded.potential(theta, x=x[5]),
        inference.build_posterior().potential(theta, x=x[5]),
    )


@pytest.mark.parametrize("name", ["signature", "k2", "signature_paper", "k2_paper"])
def test_version_1_files_still_give_their_values(name):
    recorded = np.load(FIXTURES / "v1_values.npz")
    estimator = sbi_signature.load(FIXTURES / f"v1_{name}.sbisig")
    values = estimator(torch.tensor(recorded["theta"]), torch.tensor(recorded["x"]))
    np.testing.assert_allclose(values, recorded[name], atol=0.01)


@pytest.mark.parametrize(
    "name",
    ["curve", "noisy", "dynamics", "spectrum", "counts", "bends", "overdispersed", "atoms"],
)
def test_version_2_files_still_give_their_values(name):
    recorded = {
        key: torch.tensor(value) for key, value in np.load(FIXTURES / "v2_values.npz").items()
    }
    estimator = sbi_signature.load(FIXTURES / f"v2_{name}.sbisig")
    (theta, x) = (recorded[f"{name}_{k}"] for k in ("theta", "x"))
    trials = estimator.log_ratio_of_codes(theta, estimator.encode(x), paired=False)
    torch.testing.assert_close(
        torch.stack([estimator(theta, x), trials]), recorded[name], atol=0.02, rtol=1e-3
    )
    assert "too high" in estimator.fitted.complaint(
        estimator.fitted.read(1000 * x[:1].abs() + 50)
    )


@pytest.mark.parametrize("name", ["deterministic", "inferred", "slack", "steps", "summaries"])
def test_version_3_files_still_give_their_values(name):
    recorded = np.load(FIXTURES / "v3_values.npz")
    estimator = sbi_signature.load(FIXTURES / f"v3_{name}.sbisig", lambda x: x[:, 9] - x[:, 2])
    values = estimator(*(torch.tensor(recorded[f"{name}_{k}"]) for k in ("theta", "x")))
    np.testing.assert_allclose(values, recorded[name], atol=0.02, rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_calibration_with_version_1_of_a_study_opens_whole():
    recorded = np.load(FIXTURES / "v3_values.npz")
    with gzip.open(FIXTURES / "v3_calibration.pkl.gz") as file:
        result = pickle.load(file)
    potential = result.posterior.potential(result.samples[:4])
    np.testing.assert_allclose(potential, recorded["calibration"], atol=0.02)
    forecast = result.predict(noise=False).samples.mean(0)
    np.testing.assert_allclose(forecast, recorded["calibration_forecast"], rtol=0.02)
    assert list(result.summary().noise) == ["count"]
    assert result.inference.train().caveats.decisions.is_deterministic


def test_a_failed_save_keeps_the_old_file(saved, ou_estimator):
    """The system's limit on a file's size stops the write halfway, as a full disk would."""
    resource = pytest.importorskip("resource")
    before, limits = saved.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            ou_estimator.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_renamed_class_opens_its_old_files_with_no_migration():
    with zipfile.ZipFile(FIXTURES / "v2_curve.sbisig") as archive:
        assert b'["Kernel"' in archive.read("header.json")
    model = sbi_signature.load(FIXTURES / "v2_curve.sbisig").model
    assert "EmulatorKernel(" in repr(model)  # Its values are held above.


def test_a_tag_cannot_be_taken_twice():
    with pytest.raises(ValueError, match="belongs to EmulatorKernel"):
        saving.saved("Kernel")(dataclasses.make_dataclass("Other", []))


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda p: p.write_bytes(p.read_bytes()[:5000]), "truncated or damaged"),
        (
            lambda p: p.write_bytes(p.read_bytes()[:9000] + b"x" * 9 + p.read_bytes()[9009:]),
            "damaged",
        ),
        (lambda p: p.write_text("theta,x\n1,2\n"), "not written by estimator.save"),
        (lambda p: torch.save({"a": 1}, p), "not written by estimator.save"),
        (
            lambda p: rewrite(
                p, "header.json", lambda h: json.dumps(json.loads(h) | {"version": 99})
            ),
            "version 99.*Upgrade",
        ),
        (
            lambda p: rewrite(p, "header.json", lambda h: h.replace(b'"Envelope"', b'"Popen"')),
            "damaged",
        ),
    ],
)
def test_a_bad_file_gets_a_clear_error(saved, spoil, message):
    spoil(saved)
    with pytest.raises(ValueError, match=message):
        sbi_signature.load(saved)


def test_loading_runs_no_pickled_code(saved):
    class Touch:
        def __reduce__(self):
            return Path.touch, (saved.with_name("ran"),)

    payload = io.BytesIO()
    np.save(payload, np.array([Touch()]), allow_pickle=True)
    rewrite(saved, "0.npy", lambda data: payload.getvalue())
    with pytest.raises(ValueError, match="damaged"):
        sbi_signature.load(saved)
    assert not saved.with_name("ran").exists()
