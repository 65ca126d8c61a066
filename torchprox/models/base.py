"""What the ready-made models share: reading their data once, and `fit`."""

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from torch import Tensor

from torchprox.inference import SamplingError, SamplingWarning, fit
from torchprox.models.results import ModelPosterior

Problem = TypeVar("Problem")
Result = TypeVar("Result", bound=ModelPosterior)


class Model(Generic[Problem, Result]):
    """A Pyro model whose default priors take their units from the data.

    A subclass turns its arguments into a problem, which holds the checked data and the priors, and
    states the model in terms of that.

    Attributes:
        _result: The class of its posterior.
        _judged: The sites on which convergence is judged, and which a summary shows.
    """

    _result: type[Result]
    _judged: ClassVar[tuple[str, ...]]
    _last: tuple[list[Any], Problem] | None = None

    def __call__(self, *data: Any, **named: Any) -> Any:
        raise NotImplementedError

    def _read(self, *data: Any, **named: Any) -> Problem:
        raise NotImplementedError

    def _start(self, problem: Problem) -> dict[str, Any]:
        """Starting values, from a point estimate."""
        raise NotImplementedError

    def _describe(self, problem: Problem) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The constants and the attributes that the posterior keeps."""
        raise NotImplementedError

    def _defaults(self, problem: Problem) -> dict[str, Any]:
        """The sampler that suits the problem, and its options."""
        raise NotImplementedError

    def _problem(self, *data: Any) -> Problem:
        """The problem for these data. A sampler runs the model many times on the same ones, so the last is kept."""
        if self._last is None or not all(map(_is_unchanged, self._last[0], data)):
            self._last = ([_mark(each) for each in data], self._read(*data))
        return self._last[1]

    def _fit(self, problem: Problem, data: tuple[Any, ...], options: Mapping[str, Any]) -> Result:
        self._last = ([_mark(each) for each in data], problem)
        defaults = self._defaults(problem)
        if options.get("sampler", defaults["sampler"]) != defaults["sampler"]:
            defaults = {}
        options = {**defaults, **options}
        if options["sampler"] != "gibbs":  # which finds the same start for itself
            options["init"] = completed(options.get("init"), self._start(problem))
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", SamplingWarning)
                plain = fit(self, *data, **options)
        except SamplingError as error:
            error.posterior = error.posterior and self._wrap(error.posterior, problem)
            raise
        finally:
            self._last = None
        posterior = self._wrap(plain, problem)
        # The run is judged afresh, on the sites that mean something, so its first verdict is not passed on.
        notices = [item.message for item in caught if str(item.message) not in plain.warnings]
        for message in [*notices, *map(SamplingWarning, posterior.warnings)]:
            warnings.warn(message, stacklevel=3)
        return posterior

    def _wrap(self, plain: Any, problem: Problem) -> Result:
        constants, attrs = self._describe(problem)
        draws = plain._draws | {f"constant/{name}": value.cpu() for name, value in constants.items()}
        judged = [name for name in self._judged if name in plain] or plain.attrs["judged"]
        posterior = self._result(draws, plain.attrs | attrs | {"model": self._result.model, "judged": judged})
        if judged == plain.attrs["judged"]:
            posterior.warnings = [*plain.warnings, *posterior._own_warnings()]
        return posterior


def _mark(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value, 0 if value.is_inference() else value._version
    return None if value is None else np.array(value)


def _is_unchanged(mark: Any, value: Any) -> bool:
    if isinstance(value, Tensor):
        return isinstance(mark, tuple) and mark[0] is value and mark[1] == _mark(value)[1]
    if value is None or not isinstance(mark, np.ndarray):
        return value is mark
    return np.shape(value) == mark.shape and np.asarray(value).tobytes() == mark.tobytes()


def completed(init: Any, start: dict[str, Any]) -> Any:
    """The user's starting values, with ours for the sites that they leave out."""
    if isinstance(init, list | tuple):
        return [completed(each, start) for each in init]
    if not isinstance(init, Mapping):
        return start if init is None else init
    return {name: value for name, value in start.items() if name.removesuffix("_beta") not in init} | dict(init)
