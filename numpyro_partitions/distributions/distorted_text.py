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
from numpyro_partitions.distributions.blocks import fold, pick
from numpyro_partitions.distributions.likelihood import expand
from numpyro_partitions.distributions.noisy_copies import NoisyCopies, draw_codes, per_field


class _Blocks(NamedTuple):
    """The candidates of a block are its items' sources; each slot holds its gain for each."""

    gains: Array  # [items, fields, sources, items, blocks]: of an item, for each candidate
    odds: Array  # [items, fields, sources, blocks]: log(theta (exp(gain) - 1)) of its own sources
    probs: Array  # [fields, sources, items, blocks]: theta at a value's first candidate, else 0
    sums: Array  # [items, fields, sources, slots, blocks]: the slot's gain for each candidate
    top: Array  # [fields, slots, blocks]: a cluster's evidence is exp(top) * total
    total: Array

    def log_predictive(self, item: Array) -> Array:
        terms = jnp.exp(self.odds[item][:, :, None] + self.sums[item] - self.top[:, None])
        return jnp.log1p(terms.sum(1) / self.total).sum(0)

    def _shift(self, item: Array, slot: Array, sign: int) -> Array:
        gains = sign * jnp.moveaxis(self.gains[item], 2, 0)[:, :, :, None]
        return self.sums + jnp.where(slot, gains, 0.0)

    def _with(self, slot: Array, sums: Array, top: Array, total: Array) -> "_Blocks":
        top, total = jnp.where(slot, top, self.top), jnp.where(slot, total, self.total)
        return self._replace(sums=sums, top=top, total=total)

    def add(self, item: Array, slot: Array) -> "_Blocks":
        added, top = self.odds[item][:, :, None] + pick(self.sums[item], slot), pick(self.top, slot)
        higher = jnp.maximum(top, added.max(1))
        total = pick(self.total, slot) * jnp.exp(top - higher) + jnp.exp(
            added - higher[:, None]
        ).sum(1)
        return self._with(slot, self._shift(item, slot, 1), higher, total)

    def remove(self, item: Array, slot: Array) -> "_Blocks":
        sums = self._shift(item, slot, -1)
        fields, _, _, blocks = self.probs.shape
        own = jnp.moveaxis(pick(sums, slot)[:, :, :, 0], 0, 2).reshape(fields, -1, blocks)
        probs = self.probs.reshape(own.shape)
        top = fold(jnp.max, own).clip(0.0)
        others = (1 - fold(jnp.sum, probs)).clip(0.0) * jnp.exp(-top) / own.shape[1]
        return self._with(slot, sums, top, fold(jnp.sum, probs * jnp.exp(own - top) + others))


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
            jnp.moveaxis(
                x.reshape(*items.shape, *x.shape[1:]), 1, -1
            )  # [items, fields, sources, blocks]
            for x in (log_probs, gains, self._sources(records))
        )
        candidates = jnp.moveaxis(sources, 0, 2)
        same = (sources[:, :, :, None, None] == candidates[:, None]) & (candidates[:, None] >= 0)
        rank = jnp.arange(sources[..., 0].size).reshape(*sources.shape[:-1], 1)
        earliest = jnp.min(jnp.where(same, rank[:, :, :, None, None], rank.size), axis=(0, 2))
        first = earliest == jnp.moveaxis(rank, 0, 2)
        evidence = jnp.zeros((value.shape[1], *items.shape))
        return _Blocks(
            jnp.sum(jnp.where(same, gains[:, :, :, None, None], 0.0), axis=2),
            log_probs + gains + jnp.log(-jnp.expm1(-gains)),
            jnp.where(first, jnp.exp(jnp.moveaxis(log_probs, 0, 2)), 0.0),
            jnp.zeros((*sources.shape[:-1], *items.shape)),
            evidence,
            evidence + 1,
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
