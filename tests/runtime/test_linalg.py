"""A finite matrix gets its factors, whatever its rank."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import sbi_signature
from sbi_signature.runtime import linalg

LIBRARIES = pytest.mark.parametrize("library", [np, torch])


def gram(rank, size=40):
    columns = np.random.default_rng(0).normal(size=(size, rank))
    return columns @ columns.T


@LIBRARIES
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank, unit", [(0, 1), (1, 1e-20), (2, 1), (5, 1e20)])
def test_a_kernel_of_low_rank_in_float32_has_a_close_factor(library, dtype, rank, unit):
    matrix = library.asarray((unit * gram(rank)).astype(np.float32).astype(dtype))
    factor = linalg.cholesky(matrix)
    assert factor.dtype == matrix.dtype and (factor.diagonal() > 0).all()
    np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-3 * unit, rtol=0)


@LIBRARIES
def test_a_sound_matrix_is_left_alone_even_beside_an_indefinite_one(library):
    matrices = library.asarray(np.stack([gram(60), gram(2) - np.eye(40)]))
    sound, other = linalg.cholesky(matrices, upper=True)
    assert (sound == library.linalg.cholesky(matrices[0], upper=True)).all()
    jitter = np.asarray(other.T @ other - matrices[1])
    assert 1 < jitter[0, 0] < 10
    np.testing.assert_allclose(jitter, jitter[0, 0] * np.eye(40), atol=1e-10)


@LIBRARIES
def test_a_singular_system_gets_the_solution_of_least_norm(library):
    ones = library.ones((2, 2))
    np.testing.assert_allclose(linalg.solve(ones, library.asarray([1.0, 3.0])), [1, 1], 1e-6)
    np.testing.assert_allclose(linalg.inverse(ones), ones / 4, 1e-6)


@LIBRARIES
def test_another_algorithm_takes_over_where_the_first_does_not_converge(library, monkeypatch):
    def diverge(*args, **options):
        raise library.linalg.LinAlgError("The algorithm failed to converge")

    for name in ("eigh", "eigvalsh", "svd"):
        monkeypatch.setattr(library.linalg, name, diverge)
    matrices = library.asarray([[[2.0, 1.0], [1.0, 2.0]], [[0.0, 0.0], [0.0, 5.0]]])
    np.testing.assert_allclose(linalg.eigvalsh(matrices), [[1, 3], [0, 5]], atol=1e-6)
    values, vectors = linalg.eigh(matrices)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=1e-6)
    left, values, right = linalg.svd(matrices[:, :1])
    np.testing.assert_allclose(left * values[:, None] @ right, matrices[:, :1], atol=1e-6)


@pytest.mark.parametrize("function", [linalg.cholesky, linalg.svd])
def test_overflow_is_named(function):
    with pytest.raises(ValueError, match="too large for floating point"):
        function(torch.full((3, 3), torch.nan))


def test_no_other_module_factorises_by_itself():
    bare = re.compile(
        r"(np|torch|scipy)\.linalg\.(cholesky|eig\w*|svd\w*|solve|p?inv|lstsq)\(|\.inverse\(\)"
    )
    paths = Path(sbi_signature.__file__).parent.rglob("*.py")
    assert {path.name for path in paths if bare.search(path.read_text("utf-8"))} <= {
        "linalg.py"
    }
