"""A mass matrix for NUTS when labels index a site that holds no atoms, such as sorted means.

NumPyro learns each entry's variance. That fails for an entry that is narrow while its slot is in
use and wide while it is empty. The mean square of the gradient measures the narrow state instead,
in any units. It is shared among the slots, since any of them may be used later.
"""

from collections.abc import Mapping

from jax.flatten_util import ravel_pytree
import jax.numpy as jnp
from numpyro.infer.hmc import HMCState

from numpyro_partitions._src.analysis.outline import Outline
from numpyro_partitions._src.base.types import Values

#: The rest of warm-up leaves the step size time to settle.
_SHARE_OF_WARMUP = 0.75
#: Draw t has the weight `_FIRST_GAIN` times t to the minus `_FORGETTING`.
_FIRST_GAIN, _FORGETTING = 0.6, 0.35


def slot_axes(outline: Outline, site: str) -> tuple[int, ...]:
    """The axes of a site that seem to run over slots, and along which its entries are alike."""
    shape = outline.shapes[site].shape
    slot_counts = {support.num_labels for support in outline.labels.values()}
    # The position of an ordered vector, say, has one entry in its own units and the rest in logs.
    num_axes = len(shape) - outline.tied_axes[site]
    return tuple(axis for axis in range(num_axes) if shape[axis] in slot_counts)


def with_gradient_scales(
    state: HMCState, pooled_axes: Mapping[str, tuple[int, ...]], num_warmup: int
) -> HMCState:
    """The state, with its diagonal mass matrix moved towards the squares of its gradient."""
    squares: Values = {}
    for name, gradient in state.z_grad.items():
        pooled = jnp.mean(gradient**2, pooled_axes.get(name, ()), keepdims=True)
        squares[name] = jnp.broadcast_to(pooled, gradient.shape)
    vector, _ = ravel_pytree(squares)

    tuning = state.adapt_state
    inverse_masses = tuning.inverse_mass_matrix
    is_learning = (state.i < _SHARE_OF_WARMUP * num_warmup) & (vector > 0) & jnp.isfinite(vector)
    gain = _FIRST_GAIN * (state.i + 1.0) ** -_FORGETTING
    learnt = 1 / ((1 - gain) / inverse_masses + gain * vector)
    inverse_masses = jnp.where(is_learning, learnt, inverse_masses)
    tuning = tuning._replace(
        inverse_mass_matrix=inverse_masses,
        mass_matrix_sqrt=inverse_masses**-0.5,
        mass_matrix_sqrt_inv=inverse_masses**0.5,
    )
    return state._replace(adapt_state=tuning)
