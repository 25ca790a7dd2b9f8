"""What the kernels share that each update some of a model's sites."""

from collections.abc import Callable
import copy
from typing import Generic, Protocol, Self, TypeVar

from jax import Array, random
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key

from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.types import Model, ModelArgs, ModelKwargs, Values
from numpyro_partitions._src.kernels.keys import key_like, quick_key


class KernelState(Protocol):
    """A named tuple with at least these fields. Checkpoints store all of its fields by name."""

    @property
    def z(self) -> Values:
        """The values of the kernel's sites, within their supports."""

    @property
    def rng_key(self) -> Array: ...

    def _replace(self, *, rng_key: Array) -> Self: ...


State = TypeVar("State", bound=KernelState)


class ModelKernel(MCMCKernel):
    """A NumPyro kernel that is built on a model, and whose state is a `KernelState`."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def model(self) -> Model:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"


class SiteKernel(ModelKernel, Generic[State]):
    """A kernel for some of a model's sites, which `numpyro.infer.Gibbs` can run among others.

    A subclass gives `start` and `step`. Both see the model as a `Program` that is conditioned on
    the other kernels' sites. Those change between steps, so the state must hold no density.
    """

    def start(self, key: Array, num_warmup: int, values: Values | None, program: Program) -> State:
        """The first state. `values` may be None only if the kernel is run on its own."""
        raise NotImplementedError

    def step(self, key: Array, state: State, program: Program) -> State:
        """The next state."""
        raise NotImplementedError

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Values | None,
        model_args: ModelArgs,
        model_kwargs: ModelKwargs | None,
    ) -> State:
        if not is_prng_key(rng_key):
            raise ValueError('For `chain_method="vectorized"`, use `AutoGibbs(model)`.')
        program = Program(self._model, model_args, model_kwargs)
        return self.start(rng_key, num_warmup, init_params, program)

    def sample(
        self, state: State, model_args: ModelArgs, model_kwargs: ModelKwargs | None
    ) -> State:
        next_key, step_key = random.split(quick_key(state.rng_key))
        program = Program(self._model, model_args, model_kwargs)
        stepped = self.step(step_key, state, program)
        return stepped._replace(rng_key=key_like(state.rng_key, next_key))

    def refresh(
        self, state: State, model_args: ModelArgs, model_kwargs: ModelKwargs | None
    ) -> State:
        return state

    def wrap_model(self, wrapper: Callable[[Model], Model]) -> Self:
        kernel = copy.copy(self)
        kernel._model = wrapper(self._model)
        return kernel

    def get_constrain_fn(
        self, model_args: ModelArgs, model_kwargs: ModelKwargs | None
    ) -> Callable[[Values], Values]:
        return identity
