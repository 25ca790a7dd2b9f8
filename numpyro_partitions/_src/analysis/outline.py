"""The outline of a model: its sites, and which of them depend on which.

The model is only traced, with abstract values in place of the latent ones, so this costs no
arithmetic and holds for every value that they may take.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

import jax
from jax import Array
import jax.numpy as jnp
from numpyro.distributions import Distribution, biject_to, constraints
from numpyro.ops.provenance import eval_provenance

from numpyro_partitions._src.analysis.data_checks import check_data
from numpyro_partitions._src.analysis.handler_checks import (
    CheckedModel,
    Request,
    check_requests,
    refuse_random_numbers,
)
from numpyro_partitions._src.analysis.program import SCAN_STEP, Program, site_log_probs
from numpyro_partitions._src.analysis.value_checks import check_latent_mask, check_value
from numpyro_partitions._src.analysis.wrappers import innermost, is_masked
from numpyro_partitions._src.base.constraints import Labels
from numpyro_partitions._src.base.labelled import Labelled
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.ties import TieLikelihood
from numpyro_partitions._src.base.types import PyTree, Shape, Site, Values

Key = TypeVar("Key")
Shapes = dict[str, jax.ShapeDtypeStruct]
#: The seed of a run, followed through the model as if it were a latent site of this name.
_SEED = "_seed"


class Outline(NamedTuple):
    """What one abstract run shows about a model. It holds no array."""

    shapes: Shapes  # of the latent sites, in the model's order
    classes: dict[str, type]  # the class of each site's distribution
    inner_classes: dict[str, type]  # the same, inside wrappers such as `.to_event` or `.labelled`
    labels: dict[str, Labels]  # the support of each latent site that is a label vector
    discrete: frozenset[str]  # the discrete latent sites
    immovable: frozenset[str]  # the latent sites in whose support no general kernel can step
    tied_axes: dict[str, int]  # how many of a latent site's last axes its support ties together
    scaled: frozenset[str]  # the sites under `handlers.scale`
    masked: frozenset[str]  # the sites under a mask
    parents: dict[str, frozenset[str]]  # the latent sites in each site's log probability
    bounded_by: dict[str, frozenset[str]]  # the latent sites in each latent site's support

    def dependents(self, names: Iterable[str]) -> tuple[str, ...]:
        """The sites whose log probability depends on any of the latent `names`, those included."""
        wanted = set(names)
        return tuple(site for site, parents in self.parents.items() if parents & wanted)


def outline_model(program: Program) -> Outline:
    """Trace the model, refusing what no kernel of ours can sample."""
    outline = _list_sites(program)
    if not program.is_conditioned():
        check_data(program, outline.shapes)

    def densities_and_supports(values: Values) -> dict[tuple[str, str], PyTree]:
        latent = {name: values[name] for name in outline.shapes}
        sites = program.all_sites(latent, key=values[_SEED])
        found = {("density", name): _content(site) for name, site in sites.items()}
        for name in outline.shapes:
            found["support", name] = sites[name]["fn"].support
        return found

    seed = {_SEED: jax.ShapeDtypeStruct((), jnp.int32)}
    inputs = latent_inputs(densities_and_supports, outline.shapes | seed)
    # A `scan` hands the seed on from step to step, so all its sites are suspected.
    suspects = [name for (_, name), sources in inputs.items() if _SEED in sources]
    if suspects:
        refuse_random_numbers(program, outline.shapes, suspects, _content)
    inputs = {key: sources - {_SEED} for key, sources in inputs.items()}
    parents = {name: inputs["density", name] for name in outline.classes}
    for name in outline.shapes:
        parents[name] |= {name}  # even under a flat prior
    bounded_by = {name: inputs["support", name] for name in outline.shapes}
    return outline._replace(parents=parents, bounded_by=bounded_by)


def _content(site: Site) -> PyTree:
    """What a site adds to the density or to a draw."""
    if site["type"] == "sample":
        # The parameters count too, since the normaliser that is left out depends on them.
        return site_log_probs(site, normalize=False), site["fn"]
    return site["value"] if site["type"] == "deterministic" else None


def latent_inputs(
    function: Callable[[Values], Mapping[Key, PyTree]], shapes: Shapes
) -> dict[Key, frozenset[str]]:
    """For each entry of `function(values)`, the latent sites from which its arrays are computed."""

    def arrays_only(**values: Array) -> dict[Key, list[Array]]:
        return {
            key: [leaf for leaf in jax.tree.leaves(entry) if isinstance(leaf, Array)]
            for key, entry in function(values).items()
        }

    inputs_of_arrays = eval_provenance(arrays_only, **shapes)
    return {key: frozenset().union(*inputs) for key, inputs in inputs_of_arrays.items()}


def _list_sites(program: Program) -> Outline:
    """The outline, but for what depends on what."""
    latent: dict[str, Request] = {}
    outlines: list[Outline] = []

    def run(zero: Array) -> None:
        def placeholder(site: Site) -> Array:
            _check_latent(site)
            latent[site["name"]] = Request(len(_value_shape(site)), SCAN_STEP in site["infer"])
            # `zero` is traced, so no check mistakes the placeholder for a value.
            return jnp.full(_value_shape(site), zero, _value_type(site))

        sites = program._replace(model=CheckedModel(program.model)).trace({}, placeholder)
        check_requests(sites, latent)
        for site in sites.values():
            check_value(site)
        outlines.append(_describe(sites, list(latent)))

    jax.eval_shape(run, 0.0)
    return outlines[0]


def _describe(sites: dict[str, Site], latent: list[str]) -> Outline:
    values = {name: sites[name]["value"] for name in latent}
    supports = {name: sites[name]["fn"].support for name in latent}
    return Outline(
        shapes={name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in values.items()},
        classes={name: type(site["fn"]) for name, site in sites.items()},
        inner_classes={name: type(_unwrapped(site["fn"])) for name, site in sites.items()},
        labels={name: s for name, s in supports.items() if isinstance(s, Labels)},
        discrete=frozenset(name for name in latent if supports[name].is_discrete),
        immovable=frozenset(name for name in latent if not _can_step_in(supports[name])),
        tied_axes={name: entry_support(supports[name]).event_dim for name in latent},
        scaled=frozenset(name for name, site in sites.items() if site["scale"] is not None),
        masked=frozenset(name for name, site in sites.items() if is_masked(site["fn"])),
        parents={},
        bounded_by={},
    )


def entry_support(support: constraints.Constraint) -> constraints.Constraint:
    """The support without the axes that `to_event` has added, along which it ties nothing."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _can_step_in(support: constraints.Constraint) -> bool:
    """Whether it holds labels, integers that can change one by one, or an image of real vectors."""
    if isinstance(support, Labels):
        return True
    if support.is_discrete:
        return not entry_support(support).event_dim
    try:
        biject_to(support)
    except NotImplementedError:
        return False
    return True


def _unwrapped(distribution: Distribution) -> Distribution:
    """The distribution inside any `.to_event`, `.expand`, `.mask` and `.labelled`."""
    inner = innermost(distribution)
    return _unwrapped(inner.prior) if isinstance(inner, Labelled) else inner


def _value_shape(site: Site) -> Shape:
    return site["fn"].shape(site["kwargs"].get("sample_shape") or ())


def _value_type(site: Site) -> type:
    if not site["fn"].support.is_discrete:
        return float
    # `scan` may carry the value on, and then needs the type that NumPyro would have drawn.
    return int if SCAN_STEP in site["infer"] else jnp.int32


def _check_latent(site: Site) -> None:
    name, distribution = site["name"], site["fn"]
    check_latent_mask(site)
    if site["infer"].get("enumerate") == "parallel":
        raise ValueError(
            f"Site '{name}' is marked for enumeration, which these kernels do not do. Remove the "
            "mark and it will be sampled."
        )
    if (
        isinstance(distribution, ClusterLikelihood | TieLikelihood)
        and 0 in distribution.event_shape
    ):
        raise ValueError(f"Site '{name}' is evidence, with nothing to sample. Pass `obs=True`.")
    if isinstance(distribution.support, Labels) and SCAN_STEP in site["infer"]:
        raise ValueError(
            f"Site '{name}' is a partition inside `scan`. Use a Python loop, and give each "
            "partition a site of its own."
        )
    if isinstance(distribution.support, Labels) and len(_value_shape(site)) > 1:
        raise ValueError(
            f"Site '{name}' is a batch of partitions, of shape {distribution.shape()}. Take it out "
            "of any plate, give its parameters as single numbers, and use one site for each "
            "partition."
        )
