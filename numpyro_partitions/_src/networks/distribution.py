"""The exponential random graph model (ERGM), with its exact likelihood."""

from collections.abc import Callable
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike
from numpyro.distributions import constraints

from numpyro_partitions._src.base.alignment import by_name
from numpyro_partitions._src.base.checks import check_values, concrete
from numpyro_partitions._src.base.masks import OneEvent
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax, Shape
from numpyro_partitions._src.networks.data import Networks, has_unobserved, possible_cells
from numpyro_partitions._src.networks.design import Terms
from numpyro_partitions._src.networks.matrices import UNOBSERVED
from numpyro_partitions._src.networks.model import GraphModel
from numpyro_partitions._src.networks.model_choice import graph_model
from numpyro_partitions._src.networks.standardising import far_from_zero

#: A uniform is made from two 32-bit words. Dropping this many bits leaves the 52 of a float64.
_DROPPED_BITS = 12


class _Adjacency(constraints.Constraint):
    """Padded adjacency matrices on the nodes of some networks, in which -1 is unobserved."""

    is_discrete = True
    event_dim = 2

    def __init__(self, networks: Networks) -> None:
        self.networks = networks

    def __call__(self, x: NumpyOrJax) -> NumpyOrJax:
        possible = possible_cells(self.networks)
        valid = (x == 0) | (possible & ((x == 1) | (x == UNOBSERVED)))
        if not self.networks.directed:
            valid &= x == x.swapaxes(-1, -2)
        return valid.all((-1, -2))

    def feasible_like(self, prototype: NumpyOrJax) -> jax.Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, Networks]]]:
        return (), ((), {"networks": self.networks})


class ERGM(OneEvent):
    r"""Independent exponential random graphs on the nodes of each of ``networks``:

    .. math:: p(y) = \exp(\theta \cdot s(y)) \Big/ \sum_{y'} \exp(\theta \cdot s(y')).

    Here s holds the statistics of ``terms``, and the sum is over all graphs on the same nodes. It
    is exact. The networks are the last batch axis, so there is one ``log_prob`` for each, and a
    value has the shape of ``networks.adjacency``. Ties marked -1 are unobserved, and summed out.

    :param networks: gives the nodes and their attributes; its ties are not used.
    :param terms: a list from `numpyro_partitions.terms.graph`, or your own functions.
    :param coef: ``[k]`` for coefficients that all networks share, or ``[networks, k]``. Further
        batch axes come first, as in ``[draws, 1, k]``.

    Reference: Vega Yon (2020), *Essays on Bioinformatics and Social Network Analysis*, chapter 5.

    >>> from numpyro_partitions.terms import graph
    >>> networks = Networks([1 - np.eye(3)], directed=False)
    >>> model = ERGM(networks, [graph.edges(), graph.triangle()], [0.0, np.log(3)])
    >>> print(f"{jnp.exp(model.log_prob(networks.adjacency))[0]:.2f}")  # 3 / (7 + 3)
    0.30
    """

    arg_constraints = {"coef": constraints.real_vector}
    pytree_data_fields = ("coef",)
    pytree_aux_fields = ("_model",)
    _instead_of_mask = "A mask selects whole networks. Mark an unobserved tie with -1 or NaN."

    def __init__(
        self,
        networks: Networks,
        terms: Terms,
        coef: ArrayInput,
        *,
        validate_args: bool | None = None,
    ) -> None:
        model = graph_model(networks, terms)
        check_values("coef", coef, np.isfinite, "finite (see `finite_coef` of a fit with no MLE)")
        self._set_up(model, coef, validate_args)

    def _set_up(self, model: GraphModel, coef: ArrayInput, validate_args: bool | None) -> None:
        self._model = model
        coef = by_name(coef, self.names, "`coef`")
        known = concrete(coef)
        # NumPy keeps float64 for the summaries, which are computed outside JAX.
        self.coef = jnp.asarray(coef, float) if known is None else known.astype(float)
        networks, names, shape = self.networks, self.names, self.coef.shape
        fits_terms = shape[-1:] == (len(names),)
        fits_networks = shape[-2:-1] in [(), (1,), (len(networks),)]
        if not (fits_terms and fits_networks):
            raise ValueError(
                f"`coef` has shape {shape}, but needs ({len(names)},), or ({len(networks)}, "
                f"{len(names)}) for one row per network. The statistics are {names}. For a batch "
                "of shared coefficients, pass `coef[..., None, :]`."
            )
        batch_shape = (*shape[:-2], len(networks))
        super().__init__(batch_shape, networks.adjacency.shape[1:], validate_args=validate_args)

    @property
    def networks(self) -> Networks:
        """The nodes and their attributes."""
        return self._model.networks

    @property
    def names(self) -> list[str]:
        """The names of the statistics, in the order of ``coef``."""
        return self._model.design.names

    @constraints.dependent_property(is_discrete=True, event_dim=2)
    def support(self) -> constraints.Constraint:
        return _Adjacency(self.networks)

    def log_prob(self, value: ArrayInput) -> jax.Array:
        if isinstance(self.coef, np.ndarray) and (centred := far_from_zero(self._model)):
            # Huge coefficients cancel each other, which they can do only in float64.
            return ergm_of(centred.model, self.coef @ centred.matrix).log_prob(value)
        coef = jnp.atleast_2d(jnp.asarray(self.coef, float))
        known = concrete(value)
        if known is None:
            numerators = self._traced_numerators(jnp.asarray(value), coef)
        else:
            numerators = self._known_numerators(self._checked(known), coef)
        return numerators - self._model.supports.log_normalizers(coef)

    def sample(self, key: jax.Array, sample_shape: Shape = ()) -> jax.Array:
        """Exact, independent draws.

        If pairs of nodes are independent, each pair is drawn alone. Otherwise a value of the
        statistics is drawn, and then a uniform graph among those that have that value.
        """
        model = self._model
        model.prepare_draws()
        shape = (*sample_shape, *self.batch_shape)
        bits = jax.random.bits(key, (*shape, model.num_uniforms, 2), jnp.uint32)

        def draw(coef: np.ndarray, bits: np.ndarray) -> np.ndarray:
            # There can be 2^45 graphs, so a float32 uniform could not reach every one.
            high, low = bits[..., 0], bits[..., 1] >> _DROPPED_BITS
            uniforms = (high + low / 2.0 ** (32 - _DROPPED_BITS)) / 2.0**32
            return model.draw(coef, uniforms.reshape(*coef.shape[:2], model.num_uniforms))

        return self._on_host(draw, shape, jnp.int32, bits)

    def tie_probs(self, given: ArrayInput | None = None) -> jax.Array:
        """The exact probability of each tie, in the shape of a draw.

        :param given: matrices such as ``networks.adjacency``. Their observed ties are held fixed,
            so the result predicts the unobserved ones.
        """
        held = None
        if given is not None:
            held = self._checked(np.asarray(given)).reshape(self.networks.adjacency.shape)
        probs_at = partial(self._model.tie_probs, given=held)
        if concrete(self.coef) is None:  # enumerate now: users' JAX code cannot run in a callback
            probs_at(np.zeros((1, len(self.networks), len(self.names))))
        return self._on_host(probs_at, self.batch_shape, jnp.result_type(float))

    @property
    def mean(self) -> jax.Array:
        return self.tie_probs()

    def _on_host(
        self, function: Callable[..., np.ndarray], shape: Shape, dtype: DTypeLike, *more: jax.Array
    ) -> jax.Array:
        """Apply a NumPy function of coefficients [draws, networks, k], under `jit` if need be."""
        event_shape = self.event_shape
        k = len(self.names)
        num_networks = len(self.networks)

        def call(coef: NumpyOrJax, *more: jax.Array) -> np.ndarray:
            flat = np.asarray(coef, float).reshape(-1, num_networks, k)
            result = function(flat, *map(np.asarray, more))
            return result.reshape(*coef.shape[:-1], *event_shape).astype(dtype)

        is_traced = any(concrete(each) is None for each in (self.coef, *more))
        if not is_traced:
            return jnp.asarray(call(np.broadcast_to(self.coef, (*shape, k)), *more))
        result = jax.ShapeDtypeStruct((*shape, *event_shape), dtype)
        coef = jnp.broadcast_to(self.coef, (*shape, k))
        if dtype == jnp.int32:  # a draw has no gradient, and a callback could not give one
            coef = jax.lax.stop_gradient(coef)
        return jax.pure_callback(call, result, coef, *more, vmap_method="broadcast_all")

    def _check_shape(self, shape: Shape) -> None:
        expected = self.networks.adjacency.shape
        if shape[-3:] != expected:
            raise ValueError(
                f"The value has shape {shape}, but must end in {expected}: one padded matrix "
                "per network, as in `networks.adjacency`."
            )

    def _check_before_sampling(self, value: ArrayInput) -> None:
        if (known := concrete(value)) is not None:
            self._checked(known)

    def _checked(self, value: np.ndarray) -> np.ndarray:
        self._check_shape(value.shape)
        value = np.nan_to_num(value, nan=UNOBSERVED)
        if not (valid := self.support(value)).all():
            *draw, network = np.argwhere(~valid)[0]
            self.networks.with_adjacency(value[tuple(draw)])  # its errors name most causes
            raise ValueError(
                f"Network {self.networks.names[network]!r} has a value on its diagonal or beyond "
                f"its {self.networks.sizes[network]} nodes. Put zeros there."
            )
        return value.astype(np.int8)

    def _known_numerators(self, value: np.ndarray, coef: jax.Array) -> jax.Array:
        """The log probabilities before normalisation, of a value that JAX is not tracing."""
        if not has_unobserved(value).any():
            return self._complete_numerators(value, coef, np)
        shape = np.broadcast_shapes(value.shape[:-3], coef.shape[:-2])
        if value.ndim == 3:
            return self._model.likelihood(value).numerators(coef)
        # Each entry of a batch may have other ties to sum out.
        value = np.broadcast_to(value, (*shape, *value.shape[-3:]))
        coef = jnp.broadcast_to(coef, (*shape, *coef.shape[-2:]))
        each = [self._known_numerators(value[at], coef[at]) for at in np.ndindex(shape)]
        return jnp.stack(each).reshape(*shape, -1)

    def _traced_numerators(self, value: jax.Array, coef: jax.Array) -> jax.Array:
        self._check_shape(value.shape)
        result = self._complete_numerators(jnp.maximum(value, 0), coef, jnp)
        # Which ties to sum out must be known when tracing, and only `networks.adjacency` is known.
        # Any other matrix with unobserved ties gets NaN.
        own = self.networks.adjacency
        summed: jax.Array | float = jnp.nan
        if has_unobserved(own).any():
            numerators = self._model.own_likelihood.numerators(coef)
            summed = jnp.where((value == own).all((-1, -2)), numerators, jnp.nan)
        result = jnp.where((value == UNOBSERVED).any((-1, -2)), summed, result)
        return jnp.where(self.support(value), result, -jnp.inf)

    def _complete_numerators(self, value: NumpyOrJax, coef: jax.Array, xp: ModuleType) -> jax.Array:
        """coef . s(value) plus the offsets, where every tie is known."""
        statistics, offsets = self._model.design.evaluate(value, xp)
        # A graph that a constraint excludes may have infinite statistics.
        statistics = xp.where(offsets[..., None] == -np.inf, 0.0, statistics)
        return jnp.sum(coef * statistics, -1) + offsets


def graph_model_of(ergm: ERGM) -> GraphModel:
    """The distribution's tabulated supports, for fits and summaries."""
    return ergm._model


def ergm_of(model: GraphModel, coef: np.ndarray) -> ERGM:
    """An `ERGM` on a model that is already built. `coef` is not checked: a failed fit gives NaN."""
    ergm = ERGM.__new__(ERGM)
    ergm._set_up(model, coef, validate_args=False)
    return ergm
