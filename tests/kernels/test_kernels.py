import numpy as np
import pysiglib
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from scipy.special import i0, j0

from sbi_signature.kernels import K2Kernel, SignatureKernel, blocks
from sbi_signature.models.ratio.nystrom import nystrom_projection

KERNELS = [
    SignatureKernel(0.7, 1),
    SignatureKernel(dyadic_order=0, static_kernel="linear", scale=0.5),
    SignatureKernel(2.0, 2, integrated=True, scale=3.0),
    K2Kernel(1.5, 0.5),
]


def walks(count, steps, channels, seed=0):
    steps_taken = np.random.default_rng(seed).normal(size=(count, steps, channels))
    return steps_taken.cumsum(1) / np.sqrt(steps * channels)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("static", ["rbf", "linear"])
def test_matches_pysiglib(order, static):
    X, Y = walks(5, 23, 3), walks(37, 16, 3, seed=1)
    lift = pysiglib.RBFKernel(0.6) if static == "rbf" else None
    expected = pysiglib.sig_kernel_gram(X, Y, dyadic_order=order, static_kernel=lift)
    gram = SignatureKernel(0.6, order, static_kernel=static)(X, Y)
    np.testing.assert_allclose(gram, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("inner", [1.3, -0.8])
def test_straight_lines_give_a_bessel_function(inner):
    line = np.linspace(0, 1, 30)[None, :, None]
    value = SignatureKernel(dyadic_order=4, static_kernel="linear")(line, inner * line)
    bessel = i0 if inner > 0 else j0
    assert value.item() == pytest.approx(bessel(2 * abs(inner) ** 0.5), abs=1e-6)


def test_integrated_path_is_the_running_sum():
    X, Y = walks(3, 10, 2), walks(4, 15, 2, seed=1)

    def integral(series):
        return np.pad(series.cumsum(1) / series.shape[1], ((0, 0), (1, 0), (0, 0)))

    expected = pysiglib.sig_kernel_gram(2 * integral(X), integral(Y), dyadic_order=1)
    kernel = SignatureKernel(static_kernel="linear", integrated=True, scale=2.0)
    np.testing.assert_allclose(kernel(X, Y), expected, atol=1e-10)


def test_first_level_of_the_integrated_path_is_the_mean_embedding():
    X = walks(2, 9, 2)
    value = SignatureKernel(0.5, integrated=True, scale=1e-6)(X)[0, 1]
    mean = np.exp(-cdist(X[0], X[1], "sqeuclidean") / 0.5).mean()
    assert (value - 1) / 1e-6 == pytest.approx(mean, rel=1e-5)


def test_k2_is_the_unbiased_mmd_with_the_median_heuristic():
    x, y = walks(1, 9, 2)[0], walks(1, 14, 2, seed=1)[0]
    bandwidth = np.median(pdist(y)) ** 2
    within = [np.exp(-pdist(s, "sqeuclidean") / bandwidth).mean() for s in (x, y)]
    between = np.exp(-cdist(x, y, "sqeuclidean") / bandwidth).mean()
    expected = np.exp(-(sum(within) - 2 * between) / 0.3)
    assert K2Kernel(epsilon=0.3)([x], [y]).item() == pytest.approx(expected, rel=1e-10)


def test_shuffling_steps_changes_the_signature_kernel_but_not_k2():
    X, Y = walks(4, 20, 2), walks(3, 20, 2, seed=1)
    shuffled = X[:, np.random.default_rng(0).permutation(20)]
    np.testing.assert_allclose(K2Kernel()(shuffled, Y), K2Kernel()(X, Y), rtol=1e-12)
    assert np.abs(SignatureKernel()(shuffled, Y) - SignatureKernel()(X, Y)).min() > 1e-3


@pytest.mark.parametrize("kernel", KERNELS)
def test_shortcuts_agree_with_the_full_matrix(kernel):
    X = walks(150, 8, 2)
    gram = kernel(X, X)
    np.testing.assert_allclose(kernel(X), gram, atol=1e-10)
    np.testing.assert_allclose(kernel.diag(X), gram.diagonal(), atol=1e-10)
    np.testing.assert_allclose(kernel(X[:1], X[1:2]), gram[:1, 1:2], atol=1e-10)
    np.testing.assert_allclose(kernel(X, X[:2]), gram[:, :2], atol=1e-10)


def test_blocks_of_very_long_series_tile_the_matrix(monkeypatch):
    X = walks(70, 8, 2)
    expected = SignatureKernel()(X, X)
    monkeypatch.setattr(blocks, "WORK_PER_BLOCK", 640 * 32 * 5)
    np.testing.assert_allclose(SignatureKernel()(X), expected, atol=1e-10)


@pytest.mark.parametrize("kernel", KERNELS)
def test_padding_and_dtype_leave_values_alone(kernel):
    X = walks(3, 12, 2).astype(np.float32)
    padded = np.concatenate([X, np.full((3, 5, 2), np.nan)], 1)
    np.testing.assert_allclose(kernel(padded, X), kernel(X), atol=1e-10)
    ragged = kernel([X[0, :7], X[1]], X)
    np.testing.assert_allclose(ragged[0], kernel(X[:1, :7], X)[0], atol=1e-10)
    torch.testing.assert_close(kernel(torch.tensor(X)), torch.tensor(kernel(X)))


def test_overflow_is_an_error_and_far_points_are_not():
    X = 1e30 * walks(2, 30, 1)
    with pytest.raises(ValueError, match="overflowed"):
        SignatureKernel(static_kernel="linear")(X)
    assert SignatureKernel()(X)[0, 1] == pytest.approx(1.0)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: SignatureKernel(0.0), "bandwidth must be positive"),
        (lambda: SignatureKernel(dyadic_order=-1), "dyadic_order"),
        (lambda: SignatureKernel(backend="jax"), "numba, pysiglib, sigkernel"),
        (lambda: SignatureKernel(device="cuda"), "pysiglib"),
        (lambda: SignatureKernel()(walks(2, 5, 2), walks(2, 5, 3)), "2 channel"),
        (lambda: K2Kernel()(walks(2, 1, 2)), "fewer than 2"),
        (lambda: K2Kernel()(walks(2, 5, 2) * np.inf), "Inf"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_nystrom_keeps_the_positive_part_of_an_indefinite_matrix():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    gram = basis * [3.0, 1.0, 1e-14, -2.0] @ basis.T
    features = gram @ nystrom_projection(gram)
    assert features.shape[1] == 2
    np.testing.assert_allclose(
        features @ features.T, basis * [3, 1, 0, 0] @ basis.T, atol=1e-12
    )
