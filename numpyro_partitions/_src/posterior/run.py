"""What a finished run says about its model."""

from collections.abc import Callable, Mapping
import copy
from functools import partial
from numbers import Integral
from types import ModuleType
import warnings

import jax
from jax import Array, random
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import MCMC
from numpyro.util import is_prng_key

from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.constraints import Labels
from numpyro_partitions._src.base.types import (
    Model,
    ModelArgs,
    ModelKwargs,
    NumpyOrJax,
    PyTree,
    Site,
)
from numpyro_partitions._src.compiling.reusable import Reusable


def import_arviz() -> ModuleType:
    """ArviZ, imported late because it is slow to load."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def _is_over_labels(distribution: Distribution) -> bool:
    """Whether its values are label vectors, perhaps expanded or made into one event."""
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return isinstance(support, Labels)


def choose_site(partitions: list[str], site: str | None) -> str:
    """The partition that the user names, or the only one."""
    if not partitions:
        raise ValueError("The model has no latent partition. `summary()` gives the means.")
    if site is None and len(partitions) == 1:
        return partitions[0]
    if not isinstance(site, str) or site not in partitions:
        raise ValueError(f"`site` must name one of the model's partitions, {partitions}.")
    return site


def as_key(key: Array | int) -> Array:
    """A typed JAX random key, from a key of either kind or from a seed."""
    if isinstance(key, Integral):
        return random.key(int(key))
    if not isinstance(key, Array | np.ndarray) or not is_prng_key(key):
        raise ValueError(f"`key` must be one key, as from `jax.random.key(0)`, or a seed: {key!r}.")
    is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if is_typed else random.wrap_key_data(key)


def evenly_spaced(num_draws: int, count: int) -> np.ndarray:
    """The numbers of `count` draws, or of all if there are fewer."""
    count = min(count, num_draws)
    return np.arange(count) * num_draws // count


class HasRun:
    """The base class of what `infer.sample` returns, which a later folder defines."""

    @property
    def _run(self) -> "FinishedRun":
        raise NotImplementedError


class FinishedRun:
    """The draws of a run, as `[chains, draws, ...]`, and the sites of its model."""

    @classmethod
    def of(cls, mcmc: "MCMC | HasRun") -> "FinishedRun":
        """The run that an `MCMC` has made, or that `infer.sample` has returned."""
        if isinstance(mcmc, HasRun):
            return mcmc._run
        if not hasattr(mcmc, "get_samples"):
            raise ValueError(
                "Pass the result of `infer.sample`, or the `MCMC` object that has run, not a "
                f"{type(mcmc).__name__}."
            )
        if mcmc.last_state is None:
            raise ValueError("The sampler has no draws yet: call `mcmc.run` first.")
        samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
        if not isinstance(samples, dict):  # from a kernel with a potential function
            samples = {f"param_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(samples))}
        extra = jax.device_get(mcmc.get_extra_fields(group_by_chain=True))
        return cls(samples, extra, getattr(mcmc.sampler, "model", None), mcmc._args, mcmc._kwargs)

    def __init__(
        self,
        samples: dict[str, np.ndarray],
        extra: dict[str, PyTree],
        model: Model | None,
        args: ModelArgs,
        kwargs: ModelKwargs,
    ) -> None:
        self.samples = samples
        self.extra = extra
        self.shape = next(iter(samples.values())).shape[:2]
        self._model, self._args, self._kwargs = model, args, kwargs

        #: The model's sites at the first draw. A kernel with no model has none.
        self.sites: dict[str, Site] = {}
        if self._model is not None:
            self.sites = self.trace({name: draws[0, 0] for name, draws in samples.items()})
        self.latent: list[str] = []
        self.observed: list[str] = []
        for name, site in self.sites.items():
            if site["type"] != "sample":
                continue
            if not site["is_observed"]:
                self.latent.append(name)
            elif not site["infer"].get("is_auxiliary"):  # a `numpyro.factor` is auxiliary
                self.observed.append(name)
        collected = [name for name in self.latent if name in samples]
        self.partitions = [name for name in collected if _is_over_labels(self.sites[name]["fn"])]

    @property
    def program(self) -> Program:
        """The model with its arguments. A run with partitions or observed sites has one."""
        assert self._model is not None
        return Program(self._model, self._args, self._kwargs)

    def require_all_draws(self, otherwise: str) -> None:
        """Raise unless the draws hold every latent site. `otherwise` starts the message."""
        for name in self.latent:
            if name not in self.samples:
                raise ValueError(
                    f"{otherwise}, since the site '{name}' was summed out or not collected. Sample "
                    "it with `infer.sample`, which keeps every site."
                )

    def at_draws(self, chosen: np.ndarray) -> "FinishedRun":
        """The run with only these draws of each chain, and no extra fields."""
        thinned = copy.copy(self)
        thinned.samples = {name: draws[:, chosen] for name, draws in self.samples.items()}
        thinned.extra = {}
        thinned.shape = self.shape[0], len(chosen)
        return thinned

    def trace(self, values: Mapping[str, NumpyOrJax]) -> dict[str, Site]:
        """Run the model at one draw."""
        values = jax.tree.map(jax.numpy.asarray, values)
        model = handlers.seed(handlers.substitute(self._model, values), 0)
        # NumPyro would refuse a NaN parameter even in a masked row, which sampling has allowed.
        with numpyro.validation_enabled(False):
            return handlers.trace(model).get_trace(*self._args, **self._kwargs)

    def over_draws(self, function: Callable[..., PyTree], *more: NumpyOrJax) -> PyTree:
        """Apply a function of the model's sites to one draw at a time.

        :param more: arrays `[chains, draws, ...]`, whose entries are its further arguments.
        """

        def at_one_draw(inputs: PyTree) -> PyTree:
            draw, *others = inputs
            return function(self.trace(draw), *others)

        by_chain = {name: self.samples[name] for name in self.latent}, *more
        end_to_end = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_chain)
        results = Reusable(partial(jax.lax.map, at_one_draw))(end_to_end)
        return jax.tree.map(lambda x: np.asarray(x).reshape(*self.shape, *x.shape[1:]), results)

    def tied_to_labels(self) -> list[str]:
        """Sites whose meaning may change when labels switch, such as `mu` in `mu[z]`.

        They are recognised by shape alone: an axis of theirs has one entry for each label.
        """
        supports = [self.sites[name]["fn"].support for name in self.partitions]
        slot_counts = {getattr(support, "num_labels", None) for support in supports}
        return [
            name
            for name, draws in self.samples.items()
            if name not in self.partitions and not slot_counts.isdisjoint(draws.shape[2:])
        ]

    def offered_traces(self) -> dict[str, dict[str, np.ndarray]]:
        """For each latent site whose distribution has `offer_traces`, what that returns."""
        offered = {}
        for name in self.latent:
            distribution = self.sites[name]["fn"]
            if hasattr(distribution, "offer_traces") and name in self.samples:
                traces = distribution.offer_traces(name, self.samples[name])
                offered[name] = self._checked_traces(traces, type(distribution))
        return offered

    def _checked_traces(self, traces: object, owner: type) -> dict[str, np.ndarray]:
        if isinstance(traces, Mapping):
            arrays = {name: np.asarray(values) for name, values in traces.items()}
            if all(values.shape[:2] == self.shape for values in arrays.values()):
                return arrays
        raise ValueError(
            f"`{owner.__name__}.offer_traces` must return a dict of arrays by name, each with the "
            f"chains and the draws as its first two axes: {self.shape}."
        )

    def diverging(self) -> np.ndarray | None:
        """Whether any kernel diverged at each draw, if that was collected."""
        flags = [x for name, x in self.extra.items() if name.split(".")[-1] == "diverging"]
        return np.any(flags, axis=0) if flags else None
