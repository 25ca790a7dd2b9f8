"""Looking through the wrappers that `.to_event`, `.expand`, `.mask` and plates put on a site."""

from collections.abc import Iterator

from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
)

from numpyro_partitions._src.base.masks import MaskedEvents
from numpyro_partitions._src.base.types import Shape

_WRAPPERS = (Independent, ExpandedDistribution, MaskedDistribution, MaskedEvents)


def layers(distribution: Distribution) -> Iterator[Distribution]:
    """The distribution, then each one that it wraps."""
    yield distribution
    if type(distribution) in _WRAPPERS:
        yield from layers(distribution.base_dist)


def innermost(distribution: Distribution) -> Distribution:
    """The distribution inside all the wrappers."""
    *_, inner = layers(distribution)
    return inner


def own_batch_shape(distribution: Distribution) -> Shape:
    """The batch shape that the parameters give, without what masks and plates add."""
    inner = innermost(distribution)
    axes_made_events = distribution.event_dim - inner.event_dim
    return inner.batch_shape[: max(0, len(inner.batch_shape) - axes_made_events)]


def is_masked(distribution: Distribution) -> bool:
    return any(isinstance(layer, MaskedDistribution) for layer in layers(distribution))
