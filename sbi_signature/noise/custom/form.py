"""A likelihood of one's own."""

import inspect
import io
import pickle
from collections.abc import Callable
from typing import Any

from torch.distributions import Distribution

from sbi_signature.noise.custom.parameters import Parameter
from sbi_signature.runtime.pickling import FaithfulPickler
from sbi_signature.runtime.saving import PicklesByName


class Custom(PicklesByName):
    """An error of measurement with any distribution, whose unknown parameters cost no runs.

    Args:
        function: `function(output, **parameters)` returns the torch distribution of one trial's
            measured values, which it may treat one by one or jointly. `output` is a float64
            tensor `(..., D)`: the run's values at the D measured points, by time and then by
            channel. Each parameter is `(..., 1)`.
        priors: A continuous distribution of one number for each parameter. They are inferred,
            and `summary().noise` reports them by name.

    Example:
        >>> from scipy import stats
        >>> from torch.distributions import Poisson
        >>> from sbi_signature.noise import Custom
        >>> noise = Custom(lambda mean, share: Poisson(share * mean), share=stats.beta(2, 5))
    """

    def __init__(self, function: Callable[..., Distribution], /, **priors: Any) -> None:
        if not callable(function):
            raise TypeError(
                "Custom needs a function from the output to a torch distribution, such as "
                f"lambda output: torch.distributions.Poisson(output). Got {function!r}."
            )
        try:
            inspect.signature(function).bind("output", **priors)
        except TypeError as error:
            raise TypeError(
                f"Custom's function does not suit the priors {list(priors)}: {error}. It takes "
                "the output, and then one argument for each prior, by its name, and returns a "
                "torch distribution. It gets neither the data nor the simulator's parameters."
            ) from None
        self.function = function
        self.parameters = {name: Parameter.of(name, prior) for name, prior in priors.items()}

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __repr__(self) -> str:
        return f"Custom({', '.join([self.name, *self.parameters])})"

    def __getstate__(self) -> bytes:
        file = io.BytesIO()
        priors = {name: one.prior for name, one in self.parameters.items()}
        FaithfulPickler(file).dump((self.function, priors))
        return file.getvalue()

    def __setstate__(self, state: bytes) -> None:
        function, priors = pickle.loads(state)
        Custom.__init__(self, function, **priors)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Custom":
        """It never changes, and its function may hold what cannot be copied."""
        return self
