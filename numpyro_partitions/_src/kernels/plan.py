"""How a chain of `AutoGibbs` starts and steps, once the model's arguments are known."""

from collections.abc import Callable
from functools import partial

from jax import Array, random
import jax.numpy as jnp
from numpyro import handlers
from numpyro.infer import HMC, Gibbs
from numpyro.infer.gibbs import GibbsState
from numpyro.infer.mcmc import MCMCKernel

from numpyro_partitions._src.analysis.outline import outline_model
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.types import (
    Model,
    ModelArgs,
    ModelKwargs,
    PyTree,
    Shape,
    Site,
    Values,
)
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions._src.kernels.calls import Call
from numpyro_partitions._src.kernels.compose import KernelOptions, choose_kernels
from numpyro_partitions._src.kernels.continuous import NoUTurn
from numpyro_partitions._src.kernels.keys import key_like, quick_key
from numpyro_partitions._src.kernels.offers import KernelOffer
from numpyro_partitions._src.kernels.site_kernel import KernelState, SiteKernel
from numpyro_partitions._src.kernels.slot_limits import slot_limits
from numpyro_partitions._src.kernels.start import InitStrategy, Starter
from numpyro_partitions._src.kernels.state import AutoState

#: An extra entry of `z`, with a flag for each labelled site that has just used all its slots.
_JUST_FILLED = "_just_filled"
#: Folded into a chain's key, so that sampling and the search for a start use different numbers.
_AFTER_START = 2**30
_START_AFRESH = "To start a new run instead, set `mcmc.post_warmup_state = None`."


class Plan:
    """The kernels for one model and its arguments, and how a chain starts and steps with them."""

    def __init__(
        self, program: Program, options: KernelOptions, init_strategy: InitStrategy
    ) -> None:
        self.program = program
        self.call = Call(program)
        self.outline = outline_model(program)
        self.choice = choose_kernels(program, self.outline, options)
        offers = self.choice.offers
        self.gibbs = _gibbs(program.model, offers)
        self.slot_limits = slot_limits(self.outline, self.choice.uses)
        alone = [x.sites[0] for x in offers if getattr(x.kernel, "starts_alone", False)]
        hamiltonian = [x for x in offers if isinstance(x.kernel, NoUTurn | HMC)]
        by_gradient = [site for offer in hamiltonian for site in offer.sites]
        self.starter = Starter(program, self.outline, init_strategy, alone, by_gradient)
        self._first_states: dict[int, Reusable[AutoState]] = {}  # by the length of warm-up
        # What the states of this plan look like, which `first_state` finds out.
        self._shapes: dict[str, Shape] = {}
        self._state_classes: list[type] = []
        #: If so, a continued run is taken to go on from one of this plan's own states.
        self.has_run_afresh = False

    def steps_like(self, other: "Plan") -> bool:
        """Whether a step that was compiled for the other plan, with traced arguments, serves this.

        The package's kernels read the arguments at each step. Any other may have kept the old ones.
        """
        if not all(isinstance(offer.kernel, SiteKernel) for offer in self.choice.offers):
            return False
        if any(use.by_pair for use in self.choice.uses):
            return False  # the plan holds the list of ties
        return self.choice.explain() == other.choice.explain()

    def first_state(self, key: Array, values: Values, num_warmup: int) -> AutoState:
        """A chain's state at these starting values."""
        if num_warmup not in self._first_states:
            # The kernels learn the length of warm-up while this is traced, so only the latest
            # serves. The prior draws that `Gibbs.init` makes and discards are never compiled.
            start = partial(self._first_state, num_warmup=num_warmup)
            self._first_states = {num_warmup: Reusable(start, runs_once=True)}
        return self._first_states[num_warmup](key, values)

    def _first_state(self, given_key: Array, values: Values, num_warmup: int) -> AutoState:
        key = key_like(given_key, random.fold_in(quick_key(given_key), _AFTER_START))
        # NumPyro's own HMC and NUTS, if a distribution offers one, take unconstrained values.
        offers = self.choice.offers
        for_hmc = [site for x in offers if isinstance(x.kernel, HMC) for site in x.sites]
        starts = values | self.program.unconstrain(values, for_hmc) if for_hmc else values
        with _Given(values):
            state = self.gibbs.init(key, num_warmup, starts, self.program.args, self.program.kwargs)
        self._shapes = _shapes(state.z)
        self._state_classes = [type(own) for own in state.block_states]
        filled = {site: jnp.array(False) for site in self.slot_limits}
        joint_moves = self.choice.joint_moves
        return AutoState(
            z=_with_flags(state.z, filled),
            diverging=jnp.array(False),
            block_states=_with_key(state.block_states, key),
            step=jnp.int32(0),
            filled=filled,
            rng_key=key,
            joint_states=tuple(x.start(self.program, values, num_warmup) for x in joint_moves),
        )

    def next_state(
        self, state: AutoState, num_warmup: int, args: ModelArgs, kwargs: ModelKwargs | None
    ) -> AutoState:
        """Run each kernel once."""
        has_our_kernels = [type(own) for own in state.block_states] == self._state_classes
        has_our_slots = state.filled.keys() == self.slot_limits.keys()
        has_our_kernels &= len(state.joint_states) == len(self.choice.joint_moves)
        if not (has_our_kernels and has_our_slots and _shapes(state.z) == self._shapes):
            raise _misfit()
        # `MCMC.run` after `warmup` replaces only the outer key, so all others derive from it.
        num_kernels = len(state.block_states)
        num_keys = 1 + num_kernels + len(state.joint_states)
        key, *keys = random.split(quick_key(state.rng_key), num_keys)
        key, kernel_keys = key_like(state.rng_key, key), keys[:num_kernels]
        if state.joint_states:
            program = Program(self.program.model, args, kwargs)
            state = self._after_joint_moves(keys[num_kernels:], state, program, num_warmup)
        before = tuple(
            kernel_state._replace(rng_key=kernel_key)
            for kernel_state, kernel_key in zip(state.block_states, kernel_keys, strict=True)
        )
        after = self.gibbs.sample(GibbsState({}, before, key), args, kwargs)
        divergences = [getattr(own, "diverging", False) for own in after.block_states]

        just_filled, filled = {}, {}
        for site, was_filled in state.filled.items():
            uses_all_slots = tally(after.z[site], self.slot_limits[site].num_slots).all()
            just_filled[site] = (state.step >= num_warmup) & ~was_filled & uses_all_slots
            filled[site] = was_filled | just_filled[site]

        return AutoState(
            z=_with_flags(after.z, just_filled),
            diverging=jnp.array(divergences).any(),
            block_states=_with_key(after.block_states, key),
            step=state.step + 1,
            filled=filled,
            rng_key=key,
            joint_states=state.joint_states,
        )

    def _after_joint_moves(
        self, keys: list[Array], state: AutoState, program: Program, num_warmup: int
    ) -> AutoState:
        """With each changed value put in the state of the kernel that holds it."""
        held = {site: value for own in state.block_states for site, value in own.z.items()}
        constrained = self.gibbs.get_constrain_fn(program.args, program.kwargs)(held)
        values = {site: constrained[site] for site in self.outline.shapes}
        changed: Values = {}
        joint_states = []
        for key, moves, own in zip(keys, self.choice.joint_moves, state.joint_states, strict=True):
            own, new_values = moves.step(key, own, program, values | changed, num_warmup)
            joint_states.append(own)
            changed |= new_values
        block_states = tuple(
            own._replace(z={site: changed.get(site, value) for site, value in own.z.items()})  # type: ignore[call-arg]
            for own in state.block_states
        )
        return state._replace(block_states=block_states, joint_states=tuple(joint_states))

    def check_continuation(self, z: dict[str, PyTree]) -> None:
        """Raise unless a chain can go on from `z`, which a run with other arguments may have left.

        The fast moves keep a possible state possible, but need not find their way to one.
        """
        if _shapes(z) != self._shapes:
            raise _misfit()
        constrain = self.gibbs.get_constrain_fn(self.program.args, self.program.kwargs)
        if impossible := self.starter.impossible_sites(constrain(_without_flags(z))):
            raise ValueError(
                f"The run cannot go on from its last state, at which these arguments give "
                f"{impossible} a log probability that is not finite. {_START_AFRESH}"
            )

    def values_of(self, state: AutoState) -> Values:
        """The draw to store. Its caller must warn of `state.filled`."""
        finish = self.gibbs.postprocess_fn(self.program.args, self.program.kwargs)
        return finish(_without_flags(state.z))

    def postprocess_fn(
        self, model_args: ModelArgs, model_kwargs: ModelKwargs | None
    ) -> Callable[[dict[str, PyTree]], Values]:
        """The function from a state's `z` to the draw that is stored."""
        finish = self.gibbs.postprocess_fn(model_args, model_kwargs)

        def postprocess(z: dict[str, PyTree]) -> Values:
            # The warning is raised where draws are stored, which keeps `sample` free of callbacks.
            for site, flag in z.get(_JUST_FILLED, {}).items():
                self.slot_limits[site].warn_if(flag)
            return finish(_without_flags(z))

        return postprocess


def _with_key(states: tuple[KernelState, ...], key: Array) -> tuple[KernelState, ...]:
    """The kernels' stored keys are never read, but must keep the type that they started with."""
    return tuple(own._replace(rng_key=key) for own in states)


def _shapes(z: dict[str, PyTree]) -> dict[str, Shape]:
    return {site: jnp.shape(value) for site, value in _without_flags(z).items()}


def _misfit() -> ValueError:
    return ValueError(
        "The run cannot go on from its last state, since these arguments give the model other "
        f"latent sites, shapes or kernels. {_START_AFRESH}"
    )


def _gibbs(model: Model, chosen: list[KernelOffer]) -> Gibbs:
    kernels = [offer.kernel for offer in chosen]
    if all(getattr(kernel, "model", None) is None for kernel in kernels):
        kernels[0] = _WithModel(model, kernels[0])
    return Gibbs([(kernel, offer.sites) for kernel, offer in zip(kernels, chosen, strict=True)])


class _WithModel(SiteKernel[KernelState]):
    """Lends the model to a kernel that has none, since `Gibbs` gets it from one of its kernels."""

    def __init__(self, model: Model, kernel: MCMCKernel) -> None:
        super().__init__(model)
        self._kernel = kernel

    def start(
        self, key: Array, num_warmup: int, values: Values | None, program: Program
    ) -> KernelState:
        return self._kernel.init(key, num_warmup, values, program.args, program.kwargs)

    def step(self, key: Array, state: KernelState, program: Program) -> KernelState:
        return self._kernel.sample(state._replace(rng_key=key), program.args, program.kwargs)


class _Given(handlers.Messenger):
    """Gives `Gibbs.init` the discrete sites' values, as not every prior can be sampled."""

    def __init__(self, values: Values) -> None:
        super().__init__()
        self.values = values

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["value"] is None:
            msg["value"] = self.values.get(msg["name"])


def _with_flags(z: Values, just_filled: Values) -> dict[str, PyTree]:
    return {**z, _JUST_FILLED: just_filled} if just_filled else z


def _without_flags(z: dict[str, PyTree]) -> Values:
    return {name: value for name, value in z.items() if name != _JUST_FILLED}
