"""The state of a chain of `AutoGibbs`, and the `extra_fields` that `MCMC` may collect from it."""

from typing import Any, NamedTuple

from jax import Array
from numpyro.infer.hmc import HMCState

from numpyro_partitions._src.base.types import PyTree, Values
from numpyro_partitions._src.kernels.continuous import NoUTurnState
from numpyro_partitions._src.kernels.joint.kernel import JointState
from numpyro_partitions._src.kernels.site_kernel import KernelState

#: The fields of NUTS's state that mean here what they mean when NUTS runs alone.
_OF_NUTS = ("num_steps", "accept_prob", "mean_accept_prob", "adapt_state", "z_grad")
#: NUTS computes these from only the sites that depend on its own, so they are not the model's.
_ENERGIES = ("potential_energy", "energy")


class AutoState(NamedTuple):
    z: dict[str, PyTree]
    diverging: Array
    block_states: tuple[KernelState, ...]  # of the kernels, under the name that NumPyro gives them
    step: Array
    filled: Values  # for each labelled site, whether a draw has used all its slots
    rng_key: Array
    joint_states: tuple[JointState, ...] = ()  # of the moves that change several kernels' sites

    @property
    def i(self) -> Array:
        """The number of draws so far, under the name that it has in NUTS."""
        return self.step

    def __getattr__(self, name: str) -> PyTree:
        """A field of the state of NUTS, if NUTS is one of the kernels."""
        if name in _OF_NUTS and len(states := _nuts_states(self)) == 1:
            return getattr(states[0], name)
        raise AttributeError(_why_no_field(self, name))

    def __getitem__(self, index: Any) -> Any:
        # `MCMC` tries a field as a key once it has failed as an attribute.
        if isinstance(index, str):
            raise ValueError(_why_no_field(self, index))
        return tuple.__getitem__(self, index)


def _nuts_states(state: AutoState) -> list[HMCState]:
    unwrapped = [own.inner if isinstance(own, NoUTurnState) else own for own in state.block_states]
    return [own for own in unwrapped if isinstance(own, HMCState)]


def _why_no_field(state: AutoState, name: str) -> str:
    opening = f"AutoGibbs has no field '{name}'"
    if name in _ENERGIES:
        return (
            f"{opening}, since none of its kernels computes the whole model's density. Leave it "
            "out of `extra_fields`: `summary.to_arviz` gives the log density of each draw "
            "as `lp` in `sample_stats`."
        )
    if name not in _OF_NUTS:
        return (
            f"{opening}. `extra_fields` may hold 'diverging', 'i' and, if a site gets NUTS, "
            f"any of {[*_OF_NUTS]}."
        )
    if _nuts_states(state):
        return (
            f"{opening}, since several of its kernels have one. Ask for "
            f"'block_states.<k>.{name}', where k counts the lines of `explain` from 0."
        )
    return (
        f"{opening} for this model, since no site gets NUTS. Leave it out of `extra_fields` or, "
        'if the model has continuous sites, use `AutoGibbs(model, continuous="nuts")`.'
    )
