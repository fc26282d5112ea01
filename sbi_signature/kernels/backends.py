"""Other Goursat solvers. Each takes a batch of cell coefficients and returns K(1, 1)."""

import importlib
import re
from abc import ABC, abstractmethod
from contextlib import nullcontext
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_signature.kernels.blocks import Paths

VALUES_PER_CALL = 2**22


@dataclass(frozen=True)
class PeerSolver(ABC):
    """The interface of a back end: its module, how to get it, and `solve`."""

    dyadic_order: int
    device: str

    module_name: ClassVar[str]
    install_hint: ClassVar[str]

    @classmethod
    def module(cls) -> ModuleType:
        try:
            return importlib.import_module(cls.module_name)
        except ImportError as error:
            raise ImportError(
                f"backend={cls.module_name!r} cannot be imported ({error}). "
                f"{cls.install_hint}, or use the built-in backend='numba'."
            ) from error

    @abstractmethod
    def solve(self, coefficients: Tensor) -> Tensor:
        """Solve the PDE for each of `(n, S, T)` grids of coefficients."""

    def block(
        self, X: Paths, Y: Paths, rbf: bool, integrated: bool, paired: bool
    ) -> np.ndarray:
        """The same result as `goursat.solve`."""
        x, y, x_weights, y_weights = (
            torch.tensor(array, device=self.device)
            for array in (X.points, Y.points, X.weights, Y.weights)
        )
        pairs = torch.arange(len(y) if paired else len(x) * len(y), device=self.device)
        size = max(x.shape[1:]) * max(y.shape[1:]) * 4**self.dyadic_order
        results = []
        for batch in pairs.split(max(VALUES_PER_CALL // size, 1)):
            i, j = (batch, batch) if paired else (batch // len(y), batch % len(y))
            static = _rbf(x[i], y[j]) if rbf else x[i] @ y[j].mT
            if integrated:
                cells = static * x_weights[i, :, None] * y_weights[j, None, :]
            else:
                cells = static.diff(dim=1).diff(dim=2) * x_weights[i, :1, None]
            results.append(self.solve(cells.contiguous()))
        return torch.cat(results).reshape(-1, len(y)).cpu().numpy()


def _rbf(x: Tensor, y: Tensor) -> Tensor:
    """From differences: distances by inner products would cancel on a large offset."""
    return (-torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist").square()).exp()


def _placeholder_paths(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Both libraries read the grid's size from paths, and its values from a kernel."""
    count, rows, columns = coefficients.shape
    zeros = coefficients.new_zeros
    return zeros(count, rows + 1, 1), zeros(count, columns + 1, 1)


class PysiglibSolver(PeerSolver):
    module_name = "pysiglib"
    install_hint = "Run `pip install pysiglib`"

    def solve(self, coefficients: Tensor) -> Tensor:
        pysiglib: Any = self.module()

        class Given(pysiglib.LinearKernel):
            def __call__(self, *unused: Any) -> Tensor:
                return coefficients

        # pysiglib launches on this thread's current GPU, wherever its arguments lie.
        with nullcontext() if self.device == "cpu" else torch.cuda.device(self.device):
            return pysiglib.sig_kernel(
                *_placeholder_paths(coefficients),
                dyadic_order=self.dyadic_order,
                static_kernel=Given(),
            )


class SigkernelSolver(PeerSolver):
    module_name = "sigkernel"
    install_hint = "Install it from https://github.com/crispitagorico/sigkernel"

    def solve(self, coefficients: Tensor) -> Tensor:
        # sigkernel takes the double difference of whatever its static kernel returns.
        summed = torch.nn.functional.pad(coefficients.cumsum(1).cumsum(2), (1, 0, 1, 0))
        given = SimpleNamespace(batch_kernel=lambda x, y: summed)
        kernel = self.module().SigKernel(given, self.dyadic_order)
        return kernel.compute_kernel(*_placeholder_paths(coefficients), len(summed))


PEER_SOLVERS: dict[str, type[PeerSolver]] = {
    "pysiglib": PysiglibSolver,
    "sigkernel": SigkernelSolver,
}


def check_backend(backend: str, device: str) -> None:
    if backend not in ("numba", *PEER_SOLVERS):
        raise ValueError(
            f"Unknown backend {backend!r}. Choose from numba, {', '.join(PEER_SOLVERS)}."
        )
    if device != "cpu":
        _check_cuda(backend, device)
    if backend != "numba":
        PEER_SOLVERS[backend].module()


def _check_cuda(backend: str, device: str) -> None:
    match = re.fullmatch(r"cuda(?::(\d+))?", device)
    if backend != "pysiglib" or not match:
        raise ValueError(
            f"backend={backend!r} cannot run on device={device!r}. Use device='cpu', "
            "or backend='pysiglib' with a CUDA device."
        )
    if not torch.cuda.is_available():
        raise ValueError(f"device={device!r}, but torch finds no CUDA. Use 'cpu'.")
    if int(match[1] or 0) >= (count := torch.cuda.device_count()):
        raise ValueError(
            f"device={device!r}, but torch finds {count} GPU(s), numbered from 0. Use one."
        )
    if not PysiglibSolver.module().BUILT_WITH_CUDA:
        raise ValueError(
            f"device={device!r}, but this pysiglib has no CUDA build. Run "
            "`pip install \"pysiglib[cuda]\"`, or use device='cpu'."
        )
