"""What the ready-made models share: a model reads data into a problem, which is sampled into a posterior."""

import os
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, TypeVar

import torch
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor

from torchprox.inference import Posterior, SamplingError
from torchprox.inference.density.devices import on_host
from torchprox.inference.draws import Draws
from torchprox.inference.fit import sample
from torchprox.inference.notices import announce, notify
from torchprox.inference.problem import Problem, bound
from torchprox.inference.results import storage
from torchprox.inference.running.checkpoint import resumed
from torchprox.inference.samplers.protocol import Sampler
from torchprox.models.common.labels import Axis
from torchprox.priors.reproducible import turn

_NUMBERS_A_BLOCK = 4_000_000
_MOST_UNASKED_NUMBERS = 25_000_000


class ModelProblem(Problem):
    """Checked data with their priors. Calling it runs the Pyro model, and `data` holds the data as tensors.

    Attributes:
        judged: The sites on which convergence is judged, and which a summary shows.
    """

    judged: tuple[str, ...] | None = None
    sampler_for: Callable[[Any], Sampler | None] | None = None

    def own_sampler(self) -> Sampler | None:
        return None if self.sampler_for is None else self.sampler_for(self)

    def start(self) -> dict[str, Any]:
        """Starting values by site, from a point estimate."""
        return {}

    def describe(self, draws: Draws) -> tuple[Draws, dict[str, Any]]:
        """The tensors that the posterior keeps, and what it adds to `attrs`."""
        return draws, {}


class ModelPosterior(Posterior):
    """A `Posterior` that knows which model made it.

    Attributes:
        model: The model's name, which is stored with the draws.
    """

    model: ClassVar[str]

    def save(self, path: str | os.PathLike[str]) -> None:
        super().save(path)
        axes = [each for value in self.attrs.values() for each in (value if isinstance(value, list) else [value])]
        if not all(axis.survives_saving() for axis in axes if isinstance(axis, Axis)):
            notify(f"Some labels are objects that a file cannot hold, so {path} has their text instead.")

    def pointwise(self) -> dict[str, Tensor]:
        """By site, each observation's log likelihood, shaped (chains, draws, ...).

        Missing values are NaN, or else all the others are listed along one axis, here and in `replicated`.
        """
        raise NotImplementedError

    def replicated(self) -> dict[str, Tensor]:
        """By site, new data for each draw."""
        raise NotImplementedError

    def checks(self, required: bool) -> Draws:
        if self.attrs.get("altered") or self.part("log_likelihood"):
            return super().checks(required)
        try:
            one = type(self)(storage.at_draws(self.tensors, lambda each: each[:1, :1]), self.attrs)
            first = one.pointwise() and one.replicated()
        except (KeyError, ValueError, NotImplementedError) as error:  # `keep`, or an older file, left something out
            if required:
                raise ValueError(f"this posterior cannot give log likelihoods: {error}") from error
            return {}
        size = self.chains * self.draws * sum(each.numel() for each in first.values())
        if size > _MOST_UNASKED_NUMBERS and not required:
            notify(f"The log likelihoods would take {16e-9 * size:.1f} GB; to include them, give log_likelihood=True.")
            return {}
        data = self.part("observed") | self.part("constant")
        data = {name: data[name][data[name].isfinite()] if data[name].dim() == 1 else data[name] for name in first}
        draws = {f"observed/{name}": value for name, value in data.items()}
        for kind, part in (("log_likelihood", self.pointwise()), ("predictive", self.replicated())):
            for name, values in part.items():
                is_listed = first[name].shape[2:] != data[name].shape
                draws[f"{kind}/{name}"] = _spread(values, data[name]) if is_listed else values
        return draws

    def _assume_likelihood(self) -> None:
        """Call before predicting with the model's own formula."""
        if self.attrs.get("altered"):
            notify(
                f"These draws come from a changed {self.model}, but this prediction uses the original's likelihood. "
                "If that was changed too, predict by running your model on the draws."
            )

    def pooled(self, name: str) -> Tensor:
        """The draws of all chains along one axis, in double precision."""
        return self[name].flatten(0, 1).double()

    def _noise(self) -> Tensor:
        self._assume_likelihood()
        fixed = self.attrs.get("noise")
        if fixed is None:
            return self.pooled("noise")
        return torch.full((self.chains * self.draws,), fixed, dtype=torch.float64, device="cpu")

    def _blocks(self, rows: int, width: int = 1) -> list[slice]:
        """Runs of rows whose draws, `width` numbers each, fit in memory together."""
        step = max(_NUMBERS_A_BLOCK // (self.chains * self.draws * width), 1)
        return [slice(first, first + step) for first in range(0, rows, step)]


P = TypeVar("P", bound=ModelProblem)
Result = TypeVar("Result", bound=ModelPosterior)


class Model(Generic[P, Result]):
    """A Pyro model whose default priors take their units from the data.

    A subclass sets `_result`, the class of its posterior, and defines `_problem`. Its `__call__` and `fit` name
    the data, and pass them on.
    """

    _result: type[Result]

    def __call__(self, *data: Any, **named: Any) -> Any:
        return self._problem(*data, **named)()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "_last"})  # see stored_names.py

    def _problem(self, *data: Any, **named: Any) -> P:
        raise NotImplementedError

    def _sampler(self, problem: P) -> Sampler | None:
        """The model's own sampler, if it has one for this problem."""
        return None

    def _is_altered(self) -> bool:
        """Whether a subclass's `__call__`, or a Pyro handler around this call, may make it another model."""
        author = next(kind for kind in type(self).__mro__ if "_problem" in vars(kind))
        with turn():  # the handlers of a fit in another thread do not count
            return type(self).__call__ is not author.__call__ or am_i_wrapped()

    def bind_data(self, *data: Any, **named: Any) -> Problem:
        if self._is_altered():
            return bound(self.__call__, data, named)
        problem = self._problem(*data, **named)
        problem.data, problem.sampler_for = (*data, *named.values()), self._sampler
        return problem

    def _fit(self, problem: P, options: Mapping[str, Any]) -> Result:
        """An altered model is sampled as any Pyro model is: its sites may differ, so it gets no start either."""
        altered, options = self._is_altered(), dict(options)
        if not altered:
            problem.sampler_for = self._sampler
            problem = resumed(problem, options.get("checkpoint"), options.get("init"))
            options |= {"judged": problem.judged, "log_likelihood": False}  # the result computes those when asked
            if options.get("sampler", "gibbs") == "gibbs" and (own := problem.own_sampler()) is not None:
                options["sampler"] = own  # which finds the same start for itself
            else:
                options["init"] = completed(options.get("init"), problem.start())
        try:
            plain = sample(bound(self.__call__, problem.data) if altered else problem, **options)
        except SamplingError as error:
            error.posterior = error.posterior and self._wrap(error.posterior, problem, altered)
            raise
        return announce(self._wrap(plain, problem, altered), stacklevel=3)

    @on_host()
    def _wrap(self, plain: Posterior, problem: P, altered: bool) -> Result:
        draws, attrs = problem.describe(plain.tensors)
        result = self._result(draws, plain.attrs | attrs | {"model": self._result.model, "altered": altered})
        labels = attrs.get("labels", {})
        result.attrs["labels"] = {name: axes for name, axes in labels.items() if _suit(axes, result.get(name))}
        return result


def _spread(values: Tensor, data: Tensor) -> Tensor:
    """Draws of the entries that were seen, in the shape of the data."""
    whole = values.new_full((*values.shape[:2], *data.shape), torch.nan)
    whole[:, :, data.isfinite()] = values
    return whole


def _suit(labels: list[Any], draws: Tensor | None) -> bool:
    """Whether a site has an axis for each list of labels, and of its length."""
    if draws is None or draws.dim() != 2 + len(labels):
        return draws is None
    return all(each is None or len(each) == size for each, size in zip(labels, draws.shape[2:], strict=True))


def completed(init: Any, start: dict[str, Any]) -> Any:
    """The user's starting values, with ours for the sites that they leave out."""
    if isinstance(init, list | tuple):
        return [completed(each, start) for each in init]
    if not isinstance(init, Mapping):
        return start if init is None else init
    return {name: value for name, value in start.items() if name.removesuffix("_beta") not in init} | dict(init)


def restored(posterior: Posterior) -> Posterior:
    """A posterior that was read from a file, as the class that its model returned."""
    name = "FlowFactors" if "flow_factors" in posterior.attrs else posterior.attrs.get("model")
    kinds = [kind for kind in ModelPosterior.__subclasses__() if kind.model == name]
    return kinds[0](posterior.tensors, posterior.attrs) if kinds else posterior
