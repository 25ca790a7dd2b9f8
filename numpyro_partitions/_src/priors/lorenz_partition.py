"""The partition prior built on Lorenz-IP sizes (Dahl, Warr and Hilton).

A *step* draws one size given the smaller ones, so k clusters take k - 1; see `lorenz_steps.py`.
"""

from collections.abc import Callable
from functools import partial
import math
from typing import NamedTuple

from jax import Array, lax
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np

from numpyro_partitions._src.base.checks import check_positive
from numpyro_partitions._src.base.loops import take
from numpyro_partitions._src.priors.given_count import CountLaw, GivenCount, is_fixed
from numpyro_partitions._src.priors.lorenz_curves import LorenzCurve, Spline
from numpyro_partitions._src.priors.lorenz_ip import check_num_items, per_step
from numpyro_partitions._src.priors.lorenz_steps import StepParameters, draw_sizes, make_step

#: How many steps `log_prob` evaluates at once.
_CHUNK = 8


class _Walk(NamedTuple):
    """What one step hands to the next."""

    previous: Array  # the latest size
    used: Array  # the sum of the sizes so far
    heights: tuple[Array, Array]  # of the curve, before and after the latest cluster
    log_prob: Array


class LorenzPartition(GivenCount):
    """A number of clusters k, then :class:`LorenzIP` sizes, then a uniform allocation.

    :param num_clusters: a fixed k; probabilities of k = 1, 2, ...; a NumPyro distribution, which
        is conditioned on 1 <= k <= n; or a :class:`CRP`, for its law of k.
    :param curve: a :class:`LorenzCurve`, whose k increments are the target shares.
    :param concentration: a number or a :class:`Spline`; for a fixed k, also k - 1 numbers.
    :param tail_shape: in the same forms as `concentration`. If given, each size's law has heavy
        tails, as in :class:`LorenzIP`.

    >>> from numpyro.distributions import Poisson
    >>> LorenzPartition(100, Poisson(4.0), LorenzCurve.from_gini(0.3), 10.0).event_shape
    (100,)
    """

    pytree_data_fields = ("curve", "concentration", "tail_shape")

    def __init__(
        self,
        num_items: int,
        num_clusters: CountLaw,
        curve: LorenzCurve,
        concentration: ArrayLike | Spline,
        tail_shape: ArrayLike | Spline | None = None,
        *,
        buffer: float = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(check_num_items(num_items), num_clusters, validate_args)
        if not isinstance(curve, LorenzCurve):
            raise ValueError(
                f"`curve` must be a `LorenzCurve`, not a {type(curve).__name__}. For example "
                "sizes, use `LorenzCurve.linear(sizes)` or `LorenzCurve.smooth(sizes)`."
            )
        check_positive("buffer", buffer)
        max_ndim = 1 if is_fixed(num_clusters) else 0

        def checked(name: str, parameter: ArrayLike | Spline) -> Array | Spline:
            if isinstance(parameter, Spline):
                return parameter  # where it is read depends on k
            if np.ndim(parameter) > max_ndim:
                raise ValueError(
                    f"`{name}` must be a number or a `Spline`, or a vector if k is fixed."
                )
            max_clusters = max(self.log_count.size, 2)  # so that there is a step to index
            return per_step(name, parameter, max_clusters)

        self.curve = curve
        self.buffer = jnp.asarray(buffer, float)
        self.concentration = checked("concentration", concentration)
        self.tail_shape = None if tail_shape is None else checked("tail_shape", tail_shape)

    def _parameters_at(self, k: Array, index: Array) -> StepParameters:
        # The fraction of the clusters that come before the previous cluster, before this cluster,
        # and up to and including this cluster.
        fractions = jnp.stack([jnp.maximum(index - 1, 0), index, index + 1]) / k.astype(float)
        return self._parameters_from(k, index, *self.curve(fractions))

    def _parameters_from(
        self, k: Array, index: Array, before_previous: Array, before: Array, through: Array
    ) -> StepParameters:
        """The same, from the curve's heights at those three fractions."""

        def read(parameter: Array | Spline) -> Array:
            if isinstance(parameter, Spline):
                return parameter((index + 1) / k.astype(float))
            return parameter[index]

        return StepParameters(
            mean_share_left=(1 - before) / (k - index),
            concentration=read(self.concentration),
            tail_shape=None if self.tail_shape is None else read(self.tail_shape),
            share=through - before,
            previous_share=before - before_previous,
            buffer=self.buffer,
        )

    def log_prob_given(self, k: Array, sizes: Array, counts: Array) -> Array:
        """The sum of the log probabilities of the k - 1 steps.

        `sizes` must rise, apart from padding whose count is 0. When the clusters are sorted by
        size, the `counts[j]` clusters of size `sizes[j]` form *run* j.
        """
        clusters_through_run = jnp.cumsum(counts)
        items_through_run = jnp.cumsum(counts * sizes)

        def run_of(index: Array) -> Array:
            return jnp.sum(clusters_through_run <= index[:, None], axis=1)

        def log_prob_of_chunk(start: Array) -> Array:
            wanted = start + jnp.arange(_CHUNK)
            index = jnp.minimum(wanted, k - 2)  # the last step fills the chunk, and is masked
            run = run_of(index)
            left_in_run = clusters_through_run[run] - index
            used = items_through_run[run] - sizes[run] * left_in_run
            previous = jnp.where(index > 0, sizes[run_of(index - 1)], 1)
            step = make_step(
                self.num_items, k, index, previous, used, self._parameters_at(k, index)
            )
            return jnp.sum(step.log_prob(sizes[run]), where=wanted == index)

        return _sum_chunks(log_prob_of_chunk, num_steps=k - 1, max_steps=self.log_count.size)

    def log_prob_of_sorted(self, k: Array, falling: Array) -> Array:
        def add_step(index: Array, walk: _Walk) -> _Walk:
            size = take(falling, k - 1 - index)
            through = self.curve((index + 1) / k.astype(float))
            parameters = self._parameters_from(k, index, *walk.heights, through)
            step = make_step(self.num_items, k, index, walk.previous, walk.used, parameters)
            log_prob = walk.log_prob + step.log_prob(size)
            return _Walk(size, walk.used + size, (walk.heights[1], through), log_prob)

        zero = jnp.zeros(())
        start = _Walk(jnp.int32(1), used=jnp.int32(0), heights=(zero, zero), log_prob=zero)
        return lax.fori_loop(0, k - 1, add_step, start).log_prob

    def sample_given(self, key: Array, k: Array) -> Array:
        parameters_at = partial(self._parameters_at, k)
        return draw_sizes(key, self.num_items, k, self.log_count.size, parameters_at)


def _sum_chunks(of_chunk: Callable[[Array], Array], num_steps: Array, max_steps: int) -> Array:
    """The sum of `of_chunk(start)` over the chunks that start below `num_steps`.

    A loop of traced length has no reverse-mode gradient. So two nested loops of fixed length, over
    batches of chunks and over a batch's chunks, skip what is unused. The cost then depends
    mainly on `num_steps`, and only as a square root on `max_steps`.
    """
    num_chunks = math.ceil(max_steps / _CHUNK)
    chunks_per_batch = math.isqrt(num_chunks)
    num_batches = math.ceil(num_chunks / chunks_per_batch)

    def sum_used(summand: Callable[[Array], Array], starts: Array) -> Array:
        def if_used(start: Array) -> Array:
            return lax.cond(start < num_steps, summand, lambda _: jnp.zeros(()), start)

        return lax.map(if_used, starts).sum()

    def of_batch(start: Array) -> Array:
        return sum_used(of_chunk, start + _CHUNK * jnp.arange(chunks_per_batch))

    return sum_used(of_batch, _CHUNK * chunks_per_batch * jnp.arange(num_batches))
