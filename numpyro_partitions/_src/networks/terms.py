"""The built-in statistics of networks, named as in the R package ergm.

Users import them from `numpyro_partitions.terms.graph`, which shows how to use them. A *tie* is an
edge, x[i] is node i's value of an attribute, and the *levels* of a categorical attribute are its
sorted distinct values. "Directed" or "Undirected" marks a term that needs such networks. In a
two-mode network, `mode=1` or `mode=2` counts only the nodes of that mode, as ergm's b1 and b2 do.
"""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np
import pandas as pd
from scipy.special import comb

from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.mle.terms import function_name
from numpyro_partitions._src.networks import attribute_terms
from numpyro_partitions._src.networks import term_builders as build
from numpyro_partitions._src.networks.attribute_terms import Levels
from numpyro_partitions._src.networks.columns import DesignColumn
from numpyro_partitions._src.networks.counts import Degrees
from numpyro_partitions._src.networks.custom_terms import GraphFunction
from numpyro_partitions._src.networks.data import Networks
from numpyro_partitions._src.networks.design import (
    GraphDesign,
    Term,
    Terms,
    as_term,
    custom_term,
)
from numpyro_partitions._src.networks.graph_batch import Pair
from numpyro_partitions._src.networks.recipes import remade
from numpyro_partitions._src.networks.subgraphs import Copies, Triads
from numpyro_partitions._src.networks.term_builders import Numbers

_TRANSITIVE = ((0, 1), (1, 2), (0, 2))
_ZERO = 1e-12  # an offset's statistic below this is zero but for rounding
# A constraint's bounds give way by a relative error of `_ROUNDING_ERRORS` machine epsilons, or of
# `_LEAST_SLACK` if that is more.
_ROUNDING_ERRORS, _LEAST_SLACK = 4, 1e-11


def statistics(networks: Networks, terms: Terms) -> pd.DataFrame:
    """The value of each statistic on each network; NaN for a network with unobserved ties."""
    design = GraphDesign.of(networks, terms)
    return pd.DataFrame(design.observed(), pd.Index(networks.names, name="network"), design.names)


def custom(
    function: GraphFunction,
    name: str | None = None,
    *,
    attributes: Sequence[str] = (),
    exchangeable: bool = False,
) -> Term:
    """Your own statistic: ``function(adjacency, **attributes)``, which returns one number.

    A function written with ``jax.numpy`` is compiled; any other is called graph by graph. Its
    values are cached, so it must depend on nothing that changes.

    :param attributes: the node attributes to pass as keyword arguments.
    :param exchangeable: promises that reordering the nodes, with their attributes, leaves the
        value unchanged. Far fewer graphs are then visited. The promise is spot-checked.
    """
    used = (attributes,) if isinstance(attributes, str) else tuple(attributes)
    return custom_term(function, name or function_name(function, "custom"), used, exchangeable)


@remade
def offset(term: Term | GraphFunction, coef: float = 1.0) -> Term:
    """The term with its coefficient fixed at ``coef``.

    With ``-inf`` the term must not be negative, and only networks on which it is zero are allowed.
    """
    if not coef < np.inf:
        raise ValueError(f"An offset's `coef` must be finite or -inf, not {coef}.")

    def log_weight(value: NumpyOrJax, xp: ModuleType) -> NumpyOrJax:
        is_zero = xp.abs(value) < _ZERO
        if coef == -np.inf:  # avoid -inf * 0, even where it is not used
            value = xp.where(value == 0, 1.0, value)
        return xp.where(is_zero, 0.0, coef * value)

    own = as_term(term)

    def columns(networks: Networks) -> list[DesignColumn]:
        return [
            replace(column.map(log_weight), fixed=True) for column in own.free_columns(networks)
        ]

    return Term(columns)


@remade
def constraint(term: Term | GraphFunction, min: float = -np.inf, max: float = np.inf) -> Term:
    """Allow only networks on which the term lies from ``min`` to ``max``, both included."""
    if not min <= max:
        raise ValueError(f"A constraint needs `min` <= `max`, not {min} and {max}.")

    def log_weight(value: NumpyOrJax, xp: ModuleType) -> NumpyOrJax:
        relative = xp.maximum(_ROUNDING_ERRORS * xp.finfo(value.dtype).eps, _LEAST_SLACK)
        slack = relative * (1 + xp.abs(value))
        return xp.where((value >= min - slack) & (value <= max + slack), 0.0, -np.inf)

    own = as_term(term)

    def columns(networks: Networks) -> list[DesignColumn]:
        return [
            replace(column.map(log_weight), fixed=True, additive=False)
            for column in own.free_columns(networks)
        ]

    return Term(columns)


@remade
def edges() -> Term:
    """The number of ties."""
    return Term(build.equal_ties("edges", per_tie=1.0))


@remade
def mutual() -> Term:
    """The number of pairs with ties both ways. Directed."""
    return build.only_directed("mutual", build.equal_ties("mutual", per_tie=0.0, per_mutual_pair=1))


@remade
def asymmetric() -> Term:
    """The number of pairs with a tie one way only. Directed."""
    # Count every tie, and take back the two of each mutual pair.
    columns = build.equal_ties("asymmetric", per_tie=1.0, per_mutual_pair=-2)
    return build.only_directed("asymmetric", columns)


@remade
def edgecov(attribute: str) -> Term:
    """The sum over ties of w[i, j], for an attribute that is a matrix."""
    return Term(lambda networks: [attribute_terms.paired(networks, attribute)])


@remade
def nodecov(attribute: str, *, mode: int | None = None) -> Term:
    """The sum over ties of x[i] + x[j]; with ``mode``, of the value at the end of that mode."""
    return Term(attribute_terms.numeric(_of_mode("nodecov", mode), attribute, np.add, mode))


@remade
def nodeicov(attribute: str) -> Term:
    """The sum over ties of the receiver's value. Directed."""
    return build.only_directed(
        "nodeicov", attribute_terms.numeric("nodeicov", attribute, attribute_terms.receiver)
    )


@remade
def nodeocov(attribute: str) -> Term:
    """The sum over ties of the sender's value. Directed."""
    return build.only_directed(
        "nodeocov", attribute_terms.numeric("nodeocov", attribute, attribute_terms.sender)
    )


@remade
def absdiff(attribute: str) -> Term:
    """The sum over ties of abs(x[i] - x[j])."""
    return Term(attribute_terms.numeric("absdiff", attribute, lambda x, y: np.abs(x - y)))


@remade
def nodematch(attribute: str, diff: bool = False, levels: Levels = None) -> Term:
    """The number of ties between nodes of the same level; with ``diff``, one count per level."""
    if diff:
        return Term(
            attribute_terms.factor("nodematch", attribute, np.multiply, levels, drop_first=False)
        )

    def columns(networks: Networks) -> list[DesignColumn]:
        codes, chosen = attribute_terms.coded(networks, attribute, levels, drop_first=False)
        same = [(own[:, None] == own) & np.isin(own, list(chosen.values())) for own in codes]
        return [build.ties(f"nodematch.{attribute}", networks, same)]

    return Term(columns)


@remade
def nodefactor(attribute: str, levels: Levels = None, *, mode: int | None = None) -> Term:
    """How often a node of each level is an end of a tie; by default all levels but the first."""
    return Term(
        attribute_terms.factor(_of_mode("nodefactor", mode), attribute, np.add, levels, mode=mode)
    )


@remade
def nodeifactor(attribute: str, levels: Levels = None) -> Term:
    """The number of ties received by each level; by default all but the first. Directed."""
    name = "nodeifactor"
    return build.only_directed(
        name, attribute_terms.factor(name, attribute, attribute_terms.receiver, levels)
    )


@remade
def nodeofactor(attribute: str, levels: Levels = None) -> Term:
    """The number of ties sent by each level; by default all but the first. Directed."""
    name = "nodeofactor"
    return build.only_directed(
        name, attribute_terms.factor(name, attribute, attribute_terms.sender, levels)
    )


@remade
def nodemix(attribute: str, drop_first: bool = True) -> Term:
    """The number of ties for each pair of levels, the sender's level first."""
    return Term(attribute_terms.mixing(attribute, drop_first))


@remade
def isolates() -> Term:
    """The number of nodes without any tie."""
    return Term(lambda networks: [DesignColumn.of("isolates", Degrees("any", lambda k: k == 0))])


@remade
def concurrent() -> Term:
    """The number of nodes with at least two ties. Undirected."""
    return build.degrees("concurrent", "any", {"concurrent": lambda k: k >= 2})


@remade
def degree(*d: Numbers, mode: int | None = None) -> Term:
    """The number of nodes with exactly d ties. Undirected."""
    name = "degree" if mode is None else f"b{mode}deg"
    return build.degrees("degree", "any", build.each(name, d, np.equal), mode)


@remade
def idegree(*d: Numbers) -> Term:
    """The number of nodes that receive exactly d ties. Directed."""
    return build.degrees("idegree", "in", build.each("idegree", d, np.equal))


@remade
def odegree(*d: Numbers) -> Term:
    """The number of nodes that send exactly d ties. Directed."""
    return build.degrees("odegree", "out", build.each("odegree", d, np.equal))


@remade
def kstar(*k: Numbers, mode: int | None = None) -> Term:
    """The sum over nodes of choose(degree, k). Undirected."""
    name = "kstar" if mode is None else f"b{mode}star"
    return build.degrees("kstar", "any", build.each(name, k, comb, minimum=1), mode)


@remade
def istar(*k: Numbers) -> Term:
    """The sum over nodes of choose(in-degree, k). Directed."""
    return build.degrees("istar", "in", build.each("istar", k, comb, minimum=1))


@remade
def ostar(*k: Numbers) -> Term:
    """The sum over nodes of choose(out-degree, k). Directed."""
    return build.degrees("ostar", "out", build.each("ostar", k, comb, minimum=1))


@remade
def gwdegree(decay: float, *, mode: int | None = None) -> Term:
    """The geometrically weighted degree. Undirected.

    It is the sum over nodes of g(degree), where g(k) = e^decay (1 - (1 - e^-decay)^k).
    """
    name = "gwdeg" if mode is None else f"gwb{mode}deg"
    return build.degrees("gwdegree", "any", build.geometric(name, decay), mode)


@remade
def gwidegree(decay: float) -> Term:
    """As `gwdegree`, for in-degrees. Directed."""
    return build.degrees("gwidegree", "in", build.geometric("gwideg", decay))


@remade
def gwodegree(decay: float) -> Term:
    """As `gwdegree`, for out-degrees. Directed."""
    return build.degrees("gwodegree", "out", build.geometric("gwodeg", decay))


@remade
def esp(*d: Numbers) -> Term:
    """Edgewise shared partners: the number of ties i -> j with exactly d paths i -> k -> j."""
    return build.partners(build.each("esp", d, np.equal), tied=True)


@remade
def gwesp(decay: float) -> Term:
    """The sum over ties of g(shared partners, as in `esp`), with g as in `gwdegree`."""
    return build.partners(build.geometric("gwesp", decay), tied=True)


@remade
def gwdsp(decay: float) -> Term:
    """As `gwesp`, over all pairs, tied or not."""
    return build.partners(build.geometric("gwdsp", decay), tied=False)


@remade
def twopath() -> Term:
    """The number of paths i -> k -> j through three nodes."""
    return build.partners({"twopath": lambda k: k}, tied=False)


@remade
def transitiveties() -> Term:
    """The number of ties with at least one shared partner."""
    return build.partners({"transitiveties": lambda k: k > 0}, tied=True)


@remade
def ttriad() -> Term:
    """The number of ordered triples with i -> j, j -> k and i -> k. Directed."""
    return build.only_directed(
        "ttriad", lambda _: [DesignColumn.of("ttriple", Copies(_TRANSITIVE, directed=True))]
    )


@remade
def ctriad() -> Term:
    """The number of cycles i -> j -> k -> i. Directed."""
    return build.only_directed(
        "ctriad", lambda _: [DesignColumn.of("ctriple", Copies(_ring(3), directed=True))]
    )


@remade
def triangle() -> Term:
    """The number of triangles; if directed, `ttriad` plus `ctriad`."""

    def columns(networks: Networks) -> list[DesignColumn]:
        shapes = [_TRANSITIVE, _ring(3)] if networks.directed else [_ring(3)]
        return [DesignColumn.of("triangle", *(Copies(ties, networks.directed) for ties in shapes))]

    return Term(columns)


@remade
def cycle(*k: Numbers) -> Term:
    """The number of cycles through k nodes, from 3 upwards."""
    lengths = build.whole_numbers("cycle", k, minimum=3)
    return Term(
        lambda networks: [
            DesignColumn.of(f"cycle{length}", Copies(_ring(length), networks.directed))
            for length in lengths
        ]
    )


@remade
def balance() -> Term:
    """The number of triples with one mutual pair or three, and no other tie."""
    return Term(lambda networks: [DesignColumn.of("balance", Triads(("102", "300")))])


@remade
def triadcensus(*kinds: str | Sequence[str] | Numbers) -> Term:
    """The number of triples of each kind; by default all kinds but the empty one.

    Directed kinds are Davis and Leinhardt's codes, "003" to "300", or their positions 0 to 15.
    Undirected kinds are the numbers of ties, 0 to 3.
    """
    return Term(build.triads(kinds))


def _of_mode(name: str, mode: int | None) -> str:
    """ergm's name for a term on one mode: "b1cov" for "nodecov"."""
    return name if mode is None else name.replace("node", f"b{mode}")


def _ring(length: int) -> tuple[Pair, ...]:
    return tuple((i, (i + 1) % length) for i in range(length))
