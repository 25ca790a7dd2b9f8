"""One call from a model to its posterior."""

from collections.abc import Sequence
import copy
from functools import partial
import gc
import inspect
from numbers import Real
import time
from typing import Any
import warnings

import jax
from jax import Array
import numpy as np
import pandas as pd

from numpyro_partitions._src.base.checks import check_count, check_positive, check_values
from numpyro_partitions._src.base.types import GivenValues, Model, ModelArgs, ModelKwargs, PyTree
from numpyro_partitions._src.kernels.auto import AutoGibbs
from numpyro_partitions._src.posterior.run import as_key
from numpyro_partitions._src.runs.chains import Chains, start_chains
from numpyro_partitions._src.runs.collecting import Collector
from numpyro_partitions._src.runs.convergence import Convergence, check_run
from numpyro_partitions._src.runs.engines import METHODS
from numpyro_partitions._src.runs.result import Posterior

#: A check reads all draws, so the next check waits until the draws have grown by this factor.
_GROWTH_BETWEEN_CHECKS = 1.5
#: A short run often misses a strict `max_rhat` by chance. Above this, its chains do disagree.
_ALARMING_RHAT = 1.1


def sample(
    model: Model | AutoGibbs,
    *args: Any,
    key: Array | int = 0,
    num_warmup: int = 500,
    num_samples: int = 1000,
    num_chains: int = 4,
    thinning: int = 1,
    init_params: GivenValues | Sequence[GivenValues] | None = None,
    until_converged: bool = False,
    max_rhat: float = 1.01,
    min_ess: float = 400,
    max_draws: int = 20_000,
    max_seconds: float | None = None,
    chain_method: str = "auto",
    extra_fields: Sequence[str] = (),
    progress_bar: bool = True,
    **kwargs: Any,
) -> Posterior:
    """Draw from a model's posterior with several chains, and check that they agree.

    `args` and `kwargs` go to the model. It warns if the chains clearly disagree. A later call with
    other data of the same shape compiles nothing. If it is interrupted after warm-up, it returns
    the draws so far.

    :param model: a NumPyro model or, to set the options of its kernels, `AutoGibbs(model, ...)`.
    :param key: a JAX random key, or an integer seed.
    :param num_samples: the number of steps of each chain after warm-up.
    :param thinning: keep only every so many draws.
    :param init_params: starting values for any of the sites, within their supports. Give one
        dictionary for all chains, or a list with one for each.
    :param until_converged: go on after `num_samples`, until R-hat is at most `max_rhat` and the
        effective sample size at least `min_ess`. It gives up, with a warning, at `max_draws` kept
        draws in each chain or after `max_seconds`, but always makes `num_samples`.
    :param chain_method: by default the chains run in threads on a CPU, and as one batch on each
        GPU. "sequential" uses one core, and "vectorized" makes one batch on any device.
    :param extra_fields: fields of the kernel's state to keep, as for :class:`AutoGibbs`.

    >>> import numpyro
    >>> import numpyro_partitions.distributions as pdist
    >>> def model(y):
    ...     z = numpyro.sample("z", pdist.CRP(len(y), 0.1))
    ...     numpyro.sample("y", pdist.CollapsedNormal(z), obs=y)
    >>> y = np.array([-9.0, -9.1, -8.9, 9.0, 9.1, 8.9])
    >>> sample(model, y, progress_bar=False).point_estimate().tolist()
    [0, 0, 0, 1, 1, 1]
    """
    if any(map(_is_typed_key, [model, *args[:1]])):
        raise ValueError("The model and its arguments come first. Give the key as `key=...`.")
    # A copy has no plan from an earlier run, which could not know of a changed global.
    kernel = copy.copy(model) if isinstance(model, AutoGibbs) else AutoGibbs(model)
    num_warmup = check_count("num_warmup", num_warmup, minimum=0)
    thinning = check_count("thinning", thinning)
    num_kept = check_count("num_samples", num_samples) // thinning
    if not num_kept:
        raise ValueError(f"`num_samples` must be at least `thinning`, {thinning}, to keep a draw.")
    given = _for_each_chain(init_params, check_count("num_chains", num_chains))
    _check_limits(until_converged, max_rhat, min_ess, max_seconds)
    _check_options(chain_method, extra_fields)
    max_kept = max(check_count("max_draws", max_draws), num_kept) if until_converged else num_kept
    deadline = time.monotonic() + (max_seconds or np.inf)
    _check_arguments(kernel.model, args, kwargs)
    # The result keeps the arguments, and must not change if the user goes on to edit an array.
    args, kwargs = _own_copy((args, kwargs))
    # JAX converts a NumPy array only once while the result exists. An earlier run's garbage would
    # so hide that the user has since edited an array that the model closes over.
    gc.collect()

    starts = start_chains(kernel, as_key(key), num_warmup, given, args, kwargs)
    chains = Chains(kernel, starts, args, kwargs, extra_fields=extra_fields, method=chain_method)
    collector = Collector(chains, num_warmup, thinning, progress_bar)
    collector.check_memory(starts, num_kept)

    def checked() -> Posterior:
        judge = partial(check_run, max_rhat=max_rhat, min_ess=min_ess)
        return Posterior(kernel, args, kwargs, collector.draws(), judge)

    try:
        collector.extend_to(num_kept)
        result = checked()
        while not result.convergence and collector.num_kept < max_kept:
            if time.monotonic() > deadline:
                break
            wanted = int(_GROWTH_BETWEEN_CHECKS * collector.num_kept) + 1
            collector.extend_to(min(wanted, max_kept), deadline)
            result = checked()
    except KeyboardInterrupt:
        if not collector.num_kept:
            raise
        note = f"Sampling was interrupted after {collector.num_kept:,} draws in each chain."
        warnings.warn(note, stacklevel=2)
        result = checked()
        result.convergence.notes.append(note)
        return result
    finally:
        collector.close()

    if until_converged and not result.convergence:
        note = f"The budget ran out after {collector.num_kept:,} draws in each chain."
        result.convergence.notes.append(note)
        warnings.warn(str(result.convergence), stacklevel=2)
    elif _is_alarming(result.convergence):
        warnings.warn(str(result.convergence), stacklevel=2)
    return result


def _is_alarming(verdict: Convergence) -> bool:
    has_high_rhat = (verdict.table["r_hat"] > _ALARMING_RHAT).any()
    has_disputes = any(len(pairs) for pairs in verdict.disputed.values())
    return not verdict and (has_high_rhat or has_disputes)


def _check_limits(
    until_converged: bool, max_rhat: float, min_ess: float, max_seconds: float | None
) -> None:
    check_values("max_rhat", max_rhat, lambda x: x > 1, "above 1")
    if not isinstance(min_ess, Real):
        raise ValueError(f"`min_ess` must be a number, not {min_ess!r}.")
    if max_seconds is not None:
        check_positive("max_seconds", max_seconds)
        if not until_converged:
            raise ValueError("`max_seconds` limits only a run with `until_converged=True`.")


def _check_options(chain_method: str, extra_fields: Sequence[str]) -> None:
    if chain_method not in METHODS:
        raise ValueError(f"`chain_method` must be one of {METHODS}, not {chain_method!r}.")
    if isinstance(extra_fields, str):
        raise ValueError(f"`extra_fields` must be a list of names, such as [{extra_fields!r}].")


def _check_arguments(model: Model, args: ModelArgs, kwargs: ModelKwargs) -> None:
    try:
        inspect.signature(model, follow_wrapped=False).bind(*args, **kwargs)
    except TypeError as error:
        raise ValueError(
            f"The arguments that are not options of `sample` do not fit the model: {error}. The "
            "main options are `key`, `num_warmup`, `num_samples` and `num_chains`. Those of the "
            "kernels go in `AutoGibbs(model, ...)`."
        ) from None


def _for_each_chain(
    init_params: GivenValues | Sequence[GivenValues] | None, num_chains: int
) -> Sequence[GivenValues | None]:
    if not isinstance(init_params, Sequence):
        return [init_params] * num_chains
    if len(init_params) != num_chains:
        raise ValueError(
            f"`init_params` has {len(init_params)} entries for {num_chains} chains. Give one "
            "dictionary for all chains, or a list with one for each."
        )
    return init_params


def _is_typed_key(value: object) -> bool:
    return isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _own_copy(value: PyTree) -> PyTree:
    """With arrays and tables copied. `jax.tree.map` would also reorder a dictionary."""
    if type(value) is dict:
        return {name: _own_copy(entry) for name, entry in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(_own_copy, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(_own_copy, value))
    return value.copy() if isinstance(value, np.ndarray | pd.DataFrame | pd.Series) else value
