"""Why a partition gets the general moves, and how to write the model for the fast ones."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Obstacle:
    cause: str  # completes a sentence after "because"
    cure: str  # completes one after "For the fast moves,"


PRIOR = Obstacle(
    "its prior is not an unscaled, unmasked `ExchangeablePartition`",
    "use a prior that sees only the clusters' sizes, outside any `scale` or `mask`",
)
LABELLED = Obstacle(
    "its prior is labelled, and a likelihood has no summed statistics",
    "drop `.labelled`, or use one of the `Collapsed` families",
)
BESIDE_NETWORK = Obstacle(
    "a likelihood beside the network's has no summed statistics",
    "give the nodes' attributes one of the `Collapsed` families",
)

_ONE_OR_TWO = (
    "let each entry of its log probability read one label, as `mu[z]` and `mu[z[group]]` do, or "
    "two, as `B[z[:, None], z]` does"
)
#: What the user wrote, by how the name of JAX's operation begins.
_WORDS = {
    "cond": "`cond`, which `jnp.where` can replace",
    "cum": "a running total",
    "dot": "a matrix product",
    "reduce": "a sum or the like over items",
    "scan": "a loop, which a plate can often replace",
    "scatter": "a count or a sum by label",
    "while": "a loop",
}


def mixed_labels(site: str, operation: str | None = None) -> Obstacle:
    cause = f"'{site}' cannot be shown to factorise over clusters or items"
    if operation:
        known = (words for start, words in _WORDS.items() if operation.startswith(start))
        cause += f": the labels pass through {next(known, f'`{operation}`')}"
    return Obstacle(cause, f"{_ONE_OR_TWO}, or write it as a `ClusterLikelihood`")


def many_labels(site: str, count: int) -> Obstacle:
    return Obstacle(f"an entry of '{site}' reads the labels of {count} items", _ONE_OR_TWO)


def bare_prior(site: str) -> Obstacle:
    return Obstacle(
        f"'{site}' reads single labels, which a bare prior does not keep",
        "give the prior `.labelled(K)`, with K above any likely number of clusters",
    )


def unknown_items(site: str) -> Obstacle:
    return Obstacle(
        f"'{site}' reads labels in several places, and its indices or data are latent or traced",
        "index the labels by known arrays, and start the run outside `jit` and `vmap`",
    )


def altered_likelihood(site: str) -> Obstacle:
    return Obstacle(
        f"the likelihood of '{site}' is scaled, batched or overridden, or does not get the "
        "partition itself as its labels and in no other way",
        "pass it the site's value unchanged, outside any plate or `scale`, and override only the "
        "methods that its base class asks for",
    )
