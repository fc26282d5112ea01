"""The progress bar of a fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

from sbi_signature.runtime.compiling import watch_compiler

Progress = Callable[[float], None]
"""Called with the share of the work that is done."""

COMPILING = "Compiling the kernel solver (first use only, about 10 s)"


def unwatched(done: float) -> None:
    """The `Progress` that shows nothing."""


@contextmanager
def progress_bar(label: str, show: bool) -> Iterator[Progress]:
    """A bar that says so while numba compiles, when it would otherwise seem stuck."""
    layout = "{l_bar}{bar}| {elapsed}"
    with tqdm(total=1, desc=label, bar_format=layout, disable=not show) as bar:

        def relabel(compiling: bool) -> None:
            wanted = COMPILING if compiling else label
            if show and bar.desc != wanted:
                bar.set_description_str(wanted)

        with watch_compiler(relabel):
            yield lambda done: bar.update(max(done - bar.n, 0))
