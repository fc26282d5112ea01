import runpy

import numba
import pytest

from sbi_signature import SignatuRE
from sbi_signature.kernels import goursat
from sbi_signature.runtime.compiling import compiled
from sbi_signature.runtime.progress import COMPILING, progress_bar


@pytest.fixture
def triple(tmp_path, monkeypatch):
    """Each call reads the function anew, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    path = tmp_path / "module.py"
    path.write_text("def triple(value):\n    return 3 * value\n")
    return lambda value: compiled(runpy.run_path(str(path), run_name="math")["triple"])(value)


def test_the_bar_says_when_numba_compiles(triple, capsys):
    with progress_bar("Training", True):
        assert triple(1) == 3
    shown = capsys.readouterr().err
    assert shown.index(COMPILING) < shown.rindex("Training")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_names_the_setting_that_mends_it(triple, tmp_path, monkeypatch, suffix):
    assert triple(2) == 6
    (cache,) = tmp_path.glob(f"cache/*/*.{suffix}")
    cache.write_bytes(cache.read_bytes()[:40])
    with pytest.raises(OSError, match="NUMBA_CACHE_DIR"):
        triple(3)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "other"))
    assert triple(3) == 9


def test_a_trainer_with_nowhere_to_cache_is_refused_before_any_run(monkeypatch):
    # numba finds no place for the cache of a function without a file, either.
    monkeypatch.setattr(goursat, "solve", compiled(eval("lambda: 0")))
    with pytest.raises(OSError, match="NUMBA_CACHE_DIR"):
        SignatuRE()
