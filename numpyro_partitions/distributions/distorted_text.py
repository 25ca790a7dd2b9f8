"""Records of text, in which a distorted value may be a misspelling of the true one."""

from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np
from numpyro.distributions import constraints

from numpyro_partitions._checks import check_values, concrete
from numpyro_partitions.data.typos import Typos
from numpyro_partitions.distributions.blocks import bit, pick, sum_fields
from numpyro_partitions.distributions.likelihood import expand
from numpyro_partitions.distributions.noisy_copies import NoisyCopies, draw_codes, per_field


class _Blocks(NamedTuple):
    """The candidates for a block's true values are its items' sources."""

    gains: Array  # [items, items, fields, sources, blocks]: of the second, for the first's sources
    log_odds: Array  # [items, fields, sources, blocks]: log(theta (exp(gain) - 1)) of its own
    probs: Array  # [items, fields, sources, blocks]: theta at a value's first candidate, else 0
    members: Array  # [slots, blocks]: bit masks
    top: Array  # [fields, slots, blocks]: a cluster's evidence is exp(top) * total
    total: Array

    def _added(self, item: Array, members: Array) -> Array:
        """`[fields, sources, slots, blocks]`: logs of what the item adds to the evidence."""
        gains = self.gains[item][:, :, :, None]
        return self.log_odds[item][:, :, None] + _sum_over(members, gains)

    def log_predictive(self, item: Array) -> Array:
        def term(added: Array, top: Array, total: Array) -> Array:
            return jnp.log(1 + jnp.exp(added - top[..., None, :, :]).sum(-3) / total)

        return sum_fields(term, self._added(item, self.members), self.top, self.total)

    def _with(self, slot: Array, members: Array, top: Array, total: Array) -> "_Blocks":
        return self._replace(
            members=jnp.where(slot, members, self.members),
            top=jnp.where(slot, top, self.top),
            total=jnp.where(slot, total, self.total),
        )

    def add(self, item: Array, slot: Array) -> "_Blocks":
        members, top = pick(self.members, slot), pick(self.top, slot)
        added = self._added(item, members)
        higher = jnp.maximum(top, added.max(1))
        total = pick(self.total, slot) * jnp.exp(top - higher)
        total += jnp.exp(added - higher[:, None]).sum(1)
        return self._with(slot, members | bit(item), higher, total)

    def remove(self, item: Array, slot: Array) -> "_Blocks":
        members = pick(self.members, slot) & ~bit(item)
        gains = _sum_over(members, self.gains.swapaxes(0, 1))
        top = gains.max((0, 2))[:, None]
        share = jnp.exp(-top) * (1 - self.probs.sum((0, 2))[:, None]).clip(0.0)
        total = jnp.sum(self.probs * jnp.exp(gains - top) + share / gains[:, 0, :, 0].size, (0, 2))
        return self._with(slot, members, top, total[:, None])


def _sum_over(members: Array, by_item: Array) -> Array:
    """Written out, as XLA's reductions over a short axis of a large array are far slower."""
    terms = (
        jnp.where(members & (np.uint32(1) << j) > 0, by_item[j], 0)
        for j in np.arange(len(by_item), dtype=np.uint32)
    )
    return sum(terms, jnp.zeros((), by_item.dtype))


class DistortedText(NoisyCopies):
    r"""Like :class:`DistortedCategorical`, but some distortions are typos of the true value.

    .. math::
        p(x \mid y) = (1 - \beta) \, \delta_y(x)
            + \beta \lambda \, T(x \mid y) + \beta (1 - \lambda) \, \theta_x

    This is a proper distribution over each field's observed values. Give categorical fields a
    :class:`DistortedCategorical` site with the same labels.

    :param typos: T, from :func:`numpyro_partitions.data.find_typos`.
    :param typo_share: lambda in [0, 1), one number or one for each field.
    """

    arg_constraints = {
        **NoisyCopies.arg_constraints,
        "typo_share": constraints.independent(constraints.unit_interval, 1),
    }

    def __init__(
        self,
        labels: ArrayLike,
        probs: ArrayLike,
        distortion: ArrayLike,
        typos: Typos,
        typo_share: ArrayLike = 0.5,
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_values("typo_share", typo_share, lambda x: (x >= 0) & (x < 1), "in [0, 1)")
        shape = np.shape(probs)[-2:]
        if not np.shape(typos.sources)[:2] == np.shape(typos.probs)[:2] == shape:
            raise ValueError(
                f"`typos` is for {np.shape(typos.sources)[:2]} fields and values, but `probs` for "
                f"{shape}. Take both from the same `encode_records`."
            )
        _check_law(typos)
        share = per_field("typo_share", typo_share, shape[0])
        batch = lax.broadcast_shapes(
            share.shape[:-1], np.shape(probs)[:-2], np.shape(distortion)[:-1]
        )
        self.typo_share = expand(share, batch, 1)
        self.sources = expand(jnp.asarray(typos.sources), batch, 3)
        self.typo_probs = expand(jnp.asarray(typos.probs, float), batch, 3)
        super().__init__(labels, probs, distortion, batch, validate_args)

    def _sources(self, value: Array) -> Array:
        sources = self.sources[jnp.arange(value.shape[1]), value]
        return jnp.where(value[..., None] >= 0, sources, -1)

    def _cells(self, value: Array) -> tuple[Array, Array, Array]:
        fields, sources = jnp.arange(value.shape[1]), self._sources(value)
        noise = self._noise()
        typo = noise * self.typo_share
        afresh = (noise - typo) * jnp.where(value >= 0, self.probs[fields, value], 1.0)
        copied = typo[:, None] * self.typo_probs[fields, value]
        copied += jnp.outer(1 - noise, jnp.arange(sources.shape[-1]) == 0)
        probs = jnp.where(sources >= 0, self.probs[fields[:, None], sources], 1.0)
        gains = jnp.where(
            sources >= 0, jnp.log1p(copied / jnp.maximum(afresh, 1e-30)[..., None]), 0
        )
        return jnp.log(probs), jnp.where(value >= 0, jnp.log(afresh), 0.0), gains

    def blocks(self, value: Array, items: Array) -> _Blocks:
        records = value[items.ravel()]
        log_probs, _, gains = self._cells(records)
        log_probs, gains, sources = (
            jnp.moveaxis(x.reshape(*items.shape, *x.shape[1:]), 1, -1)
            for x in (
                log_probs.astype(jnp.float32),
                gains.astype(jnp.float32),
                self._sources(records),
            )
        )
        shared = sum(
            jnp.where(sources[:, None] == sources[:, :, m, None], gains[:, :, m, None], 0)
            for m in range(sources.shape[2])
        )
        index = jnp.arange(len(items))
        earlier = (index[:, None] > index)[:, :, None, None, None]
        first = (gains > 0) & ~jnp.any(earlier & (shared > 0), axis=1)
        top = jnp.zeros((value.shape[1], *items.shape), jnp.float32)
        return _Blocks(
            jnp.asarray(shared),
            log_probs + gains + jnp.log(-jnp.expm1(-gains)),
            jnp.where(first, jnp.exp(log_probs), 0),
            jnp.zeros(items.shape, jnp.uint32),
            top,
            top + 1,
        )

    def match_codes(self, value: Array) -> Array:
        """Each value's commonest source, which a string and its typos tend to share."""
        best = jnp.argmax(jnp.where(self._sources(value) >= 0, self._cells(value)[0], -jnp.inf), -1)
        return jnp.take_along_axis(self._sources(value), best[..., None], -1)[..., 0]

    def _distort(self, key: Array, truth: Array) -> Array:
        def misspell(sources: Array, probs: Array, truth: Array, uniforms: Array) -> Array:
            order = jnp.argsort(sources.ravel())
            ranked, probs = sources.ravel()[order], probs.ravel()[order]

            def one(truth: Array, uniform: Array) -> Array:
                start, end = jnp.searchsorted(ranked, jnp.stack([truth, truth + 1]))
                link, _ = lax.while_loop(
                    lambda s: (s[1] >= probs[s[0]]) & (s[0] + 1 < end),
                    lambda s: (s[0] + 1, s[1] - probs[s[0]]),
                    (start, uniform),
                )
                return order[link] // sources.shape[1]

            return jax.vmap(one)(truth, uniforms)

        for_uniforms, for_noise = random.split(key)
        kinds, uniforms = random.uniform(for_uniforms, (2, *truth.shape))
        typos = jax.vmap(misspell, (0, 0, 1, 1), 1)(self.sources, self.typo_probs, truth, uniforms)
        noise = draw_codes(for_noise, self.probs, len(truth))
        return jnp.where(kinds < self.typo_share, typos.astype(noise.dtype), noise)


def _check_law(typos: Typos) -> None:
    sources, probs = concrete(typos.sources), concrete(typos.probs)
    if sources is None or probs is None:
        return
    for linked, weights in zip(sources, probs, strict=True):
        totals = np.bincount(linked[linked >= 0], weights[linked >= 0], len(linked))
        if np.any(linked[:, 0] != np.arange(len(linked))) or not np.allclose(totals, 1, atol=1e-4):
            raise ValueError(
                "In `typos`, each value must be its own first source, and each source's "
                "probabilities must sum to 1. `find_typos` builds such a law."
            )
