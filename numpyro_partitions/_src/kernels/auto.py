"""A Gibbs sampler composed from the model's structure."""

from collections.abc import Callable
import copy
from dataclasses import replace
import gc
from typing import Any, Self

import jax
from jax import Array
from numpyro.util import identity, is_prng_key

from numpyro_partitions._src.analysis.outline import outline_model
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.analysis.traced_arguments import check_traced_arguments
from numpyro_partitions._src.base.types import (
    GivenValues,
    Model,
    ModelArgs,
    ModelKwargs,
    PyTree,
    Values,
)
from numpyro_partitions._src.kernels.calls import Call
from numpyro_partitions._src.kernels.compose import KernelOptions, choose_kernels
from numpyro_partitions._src.kernels.plan import Plan
from numpyro_partitions._src.kernels.site_kernel import ModelKernel
from numpyro_partitions._src.kernels.start import InitStrategy, init_near_mean
from numpyro_partitions._src.kernels.state import AutoState


class AutoGibbs(ModelKernel):
    """Samples a model with partition sites, by choosing a kernel for each latent site.

    Partitions get :class:`PartitionGibbs`, and the clusters' own parameters get steps fitted to
    each cluster, with splits and merges. A few hyperparameters get adaptive Metropolis, and other
    continuous sites get NUTS. A distribution may offer a kernel of its own instead; see
    :class:`KernelRequest`. `numpyro.infer.Gibbs` runs the kernels in turn, and :meth:`explain` says
    what was chosen and why. `init_params` of `MCMC.run` may give any of the sites, as ordinary
    constrained values.

    `extra_fields` of `MCMC.run` may hold those of NUTS, such as "num_steps", "accept_prob" and
    "adapt_state.step_size", if a site gets NUTS. A run that continues from `post_warmup_state` is
    checked against its own arguments, as a first run is.

    :param init_strategy: a NumPyro init strategy; `init_to_value` also applies to discrete sites.
        By default continuous sites start at random near their prior means.
    :param continuous: "nuts" or "metropolis" to use that for every continuous site.
    :param nuts: options for NUTS, such as `{"target_accept_prob": 0.95}`.
    :param partition_options: options of :class:`PartitionGibbs`, such as `block_size`.
    """

    def __init__(
        self,
        model: Model,
        *,
        init_strategy: InitStrategy = init_near_mean,
        continuous: str = "auto",
        nuts: dict[str, Any] | None = None,
        **partition_options: Any,
    ) -> None:
        super().__init__(model)
        self._init_strategy = init_strategy
        self._options = KernelOptions(continuous, nuts or {}, partition_options)
        self._options.check(model)
        self._plan: Plan | None = None
        self._num_warmup = 0
        self._is_vectorized = False
        self._has_traced_arguments = False  # whether a step has been compiled for any arguments
        self._own_start: dict[str, PyTree] | None = None  # the `z` that `init` has just returned

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "diverging")

    def explain(self, *args: Any, **kwargs: Any) -> str:
        """One line for each kernel, for these model arguments or else for those of the last run.

        Where a site gets slow moves, its line says why, and how to write it for the fast ones.
        """
        if args or kwargs or self._plan is None:
            program = Program(self._model, args, kwargs)
            return choose_kernels(program, outline_model(program), self._options).explain()
        return self._plan.choice.explain()

    def _without_joint_moves(self) -> Self:
        """A copy whose states have the form that they had before there were joint moves."""
        kernel = copy.copy(self)
        kernel._options = replace(self._options, makes_joint_moves=False)
        return kernel

    def plan(self, args: ModelArgs, kwargs: ModelKwargs | None) -> Plan:
        """The plan for these arguments. It is kept, since every chain of a run asks for it."""
        program = Program(self._model, args, kwargs)
        call = Call(program)
        if self._plan is not None and call.overwrites(self._plan.call):
            # JAX and `MCMC` know an array by its identity, and would use its old contents.
            self._plan = None
            jax.clear_caches()
            gc.collect()
        if self._plan is not None and call.has_objects_of(self._plan.call):
            return self._plan

        plan = Plan(program, self._options, self._init_strategy)
        if self._has_traced_arguments and self._plan and not plan.steps_like(self._plan):
            jax.clear_caches()  # or `jit_model_args` would reuse the old plan's compiled step
        if self._has_traced_arguments:
            check_traced_arguments(program, plan.outline.shapes)
        self._plan = plan
        return plan

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: GivenValues | None,
        model_args: ModelArgs,
        model_kwargs: ModelKwargs | None,
    ) -> AutoState:
        # `MCMC` calls this before a continued run too, and then drops the state. It would not if
        # the kernel had a `_sample_fn`, and new arguments would go unchecked.
        plan = self.plan(model_args, model_kwargs)
        self._num_warmup = num_warmup
        self._is_vectorized = not is_prng_key(rng_key)

        def one_chain(key: Array, given: GivenValues | None) -> AutoState:
            return plan.first_state(key, plan.starter(key, given), num_warmup)

        if self._is_vectorized:
            return jax.vmap(one_chain)(rng_key, init_params)
        state = one_chain(rng_key, init_params)
        self._own_start = state.z
        return state

    def sample(
        self, state: AutoState, model_args: ModelArgs, model_kwargs: ModelKwargs | None
    ) -> AutoState:
        plan = self._plan
        assert plan is not None, "`init` must be called before `sample`."
        if Call(Program(self._model, model_args, model_kwargs)).is_traced:
            self._has_traced_arguments = True
            check_traced_arguments(plan.program, plan.outline.shapes)

        def one_chain(state: AutoState) -> AutoState:
            return plan.next_state(state, self._num_warmup, model_args, model_kwargs)

        return jax.vmap(one_chain)(state) if self._is_vectorized else one_chain(state)

    def postprocess_fn(
        self, model_args: ModelArgs, model_kwargs: ModelKwargs | None
    ) -> Callable[[dict[str, PyTree]], Values]:
        plan = self._plan
        if plan is None:
            return identity
        finish = plan.postprocess_fn(model_args, model_kwargs)

        def postprocess(z: dict[str, PyTree]) -> Values:
            # Before it compiles a step, `MCMC` passes in the state from which it will run. That
            # is the only sight of a continued run's values.
            own_start, self._own_start = self._own_start, None
            if z is own_start:
                plan.has_run_afresh = True
            elif own_start is not None and not plan.has_run_afresh:
                plan.check_continuation(z)
            return finish(z)

        return postprocess

    def __getstate__(self) -> dict[str, object]:
        # A plan holds compiled functions, which cannot be pickled. `init` makes it again.
        return {**vars(self), "_plan": None, "_own_start": None}
