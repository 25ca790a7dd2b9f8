"""The NumPyro model of a recipe, written as a user would write it."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.contrib.control_flow import scan
import numpyro.distributions as dist
from numpyro.infer.reparam import LocScaleReparam, TransformReparam

from numpyro_partitions.data import Graph
import numpyro_partitions.distributions as pdist
from tests.generator import data as constants
from tests.generator.recipe import COLLAPSED, NETWORKS, reparametrised

SCOPE = "part"


def build(recipe, data):
    """The model and its arguments."""

    def model(y, seen, powers):
        h = _second_site(recipe)
        z = numpyro.sample("z", _prior(recipe, h if recipe.second == "prior" else 1.0))
        if recipe.deterministic:
            z = numpyro.deterministic("copy", z)
        of_likelihood = h if recipe.second == "likelihood" else 1.0
        if recipe.family in COLLAPSED:
            _observe_collapsed(recipe, z, data.item_of_row, of_likelihood, y, seen, powers)
        elif recipe.family == "collapsed_blocks":
            graph = Graph(np.where(data.seen, data.values, np.nan), directed=True)
            ties = pdist.CollapsedBlockBernoulli(z, graph, 1 + of_likelihood, 2.0)
            numpyro.sample("y", ties, obs=True)
        elif recipe.family in NETWORKS:
            edges = dist.Bernoulli(_edge_chances(recipe, z, of_likelihood))
            _observe_cells(recipe, edges, y, seen, powers)
        else:
            _observe_with_atoms(recipe, z, data.item_of_row, of_likelihood, y, seen, powers)

    arguments = _arguments(recipe, data)
    return _with_handlers(recipe, model, arguments[0]), arguments


def _own(constant):
    """A copy. jax 0.10 remembers an array's float32 form, and would use it in a float64 model."""
    return constant.copy()


def _arguments(recipe, data):
    y, seen, powers = data.values, data.seen, data.powers
    if recipe.gaps == "nan":
        y = np.where(seen, y, np.nan)
    if recipe.gaps == "minus_one":
        y = np.where(seen, y, -1)
    if recipe.gaps == "masked_array":
        y = np.ma.array(y, mask=~seen)
    if recipe.columns == 0 and recipe.family != "pairs":
        y = y[:, 0]

    # A likelihood of one event takes a vector over its items; NumPyro's own ones broadcast.
    is_matrix = recipe.columns > 0 and recipe.family not in COLLAPSED
    if not recipe.by_cell:
        seen = seen[:, :1] if is_matrix else seen[:, 0]
    if recipe.scale != "per_item":
        powers = float(powers[0])
    elif is_matrix:
        powers = powers[:, None]
    if recipe.jax_arrays:
        return jnp.asarray(y), jnp.asarray(seen), jnp.asarray(powers)
    return y, seen, powers


def _with_handlers(recipe, model, y):
    if recipe.conditioned:
        y = jnp.asarray(y) if recipe.has_scan else y  # `scan` indexes it by a tracer
        model = handlers.condition(model, {"y": True if recipe.family == "pairs" else y})
    if recipe.pinned_by:
        is_index = recipe.second_law == "categorical"
        value = constants.PINNED if is_index else float(constants.SECOND_VALUES[constants.PINNED])
        model = getattr(handlers, recipe.pinned_by)(model, {"second": value})
    if recipe.reparam:
        of_atoms, of_second = reparametrised(recipe)
        config = {"atoms": LocScaleReparam(0)} if of_atoms else {}
        config |= {"second": TransformReparam()} if of_second else {}
        model = handlers.reparam(model, config)
    return handlers.scope(model, SCOPE) if recipe.scope else model


def _second_site(recipe):
    if recipe.second is None:
        return None
    if recipe.second_law == "categorical":
        choice = numpyro.sample("second", dist.Categorical(_own(constants.SECOND_PROBS)))
        return jnp.asarray(_own(constants.SECOND_VALUES))[choice]
    law = dist.Gamma(4.0, 4.0) if recipe.second_law == "gamma" else dist.LogNormal(0.0, 0.5)
    return numpyro.sample("second", law)


def _prior(recipe, h):
    n = recipe.num_items
    prior = {
        "crp": lambda: pdist.CRP(n, h),
        "pitman_yor": lambda: pdist.CRP(n, h, 0.3),
        "mfm": lambda: pdist.MFM(n, _own(constants.COMPONENT_PROBS), h),
        "esc": lambda: pdist.ESC(n, jnp.array([1.0, h, 0.5]) / (1.5 + h)),
        "escnb": lambda: pdist.ESCNB(n, h, 0.6),
        "escd": lambda: pdist.ESCD(n, 2.0, 0.6, h),
    }[recipe.prior]()
    return prior.labelled(recipe.slots) if recipe.slots else prior


def _sample_y(recipe, distribution, y, seen, powers, event_dims=0):
    """The observed site, with the recipe's mask and scale."""
    options = {} if recipe.conditioned else {"obs": y}
    with contextlib.ExitStack() as stack:
        if recipe.scale:
            stack.enter_context(handlers.scale(scale=powers))
        if recipe.mask == "handler":
            stack.enter_context(handlers.mask(mask=seen))
        if recipe.mask == "method":
            distribution = distribution.mask(seen)
        if recipe.mask == "obs_mask":
            options["obs_mask"] = seen
        if event_dims:
            distribution = distribution.to_event(event_dims)
        numpyro.sample("y", distribution, **options)


def _observe_collapsed(recipe, z, item_of_row, h, y, seen, powers):
    origin, unit = recipe.units
    ones = np.ones(recipe.columns) if recipe.columns else 1.0
    rate = h / constants.DISPERSION * ones
    shape_of_cloud = np.array([[1.0, 0.3], [0.3, 0.8]])
    likelihood = {
        "normal": lambda: pdist.CollapsedNormal(z, origin * ones, 0.2, 2.0, 0.5 * h * unit**2),
        "multivariate": lambda: pdist.CollapsedMultivariateNormal(
            z, origin * ones, 0.3 * h, 4.0, unit**2 * shape_of_cloud
        ),
        "regression": lambda: pdist.CollapsedRegression(
            z,
            _own(constants.DESIGN[: len(item_of_row)]),
            loc=np.array([origin, 0.0]),
            precision=h * _own(constants.PRECISION),
            rate=0.5 * unit**2,
            group=item_of_row if recipe.index == "group" else None,
        ),
        "poisson": lambda: pdist.CollapsedPoisson(z, recipe.count_level * rate, rate),
        "bernoulli": lambda: pdist.CollapsedBernoulli(z, h * ones, 0.7),
        "categorical": lambda: pdist.CollapsedCategorical(
            z, h * np.multiply.outer(ones, [0.5, 0.3, 0.8])
        ),
        "distorted": lambda: pdist.DistortedCategorical(
            z, _own(constants.FREQUENCIES), h / (h + 3)
        ),
        "pairs": lambda: pdist.PairEvidence(
            z, _own(constants.PAIRS), 2 * h / (1 + h) * y, other=-1.0, threshold=0.3, damping=0.25
        ),
    }[recipe.family]()
    _sample_y(recipe, likelihood, True if recipe.family == "pairs" else y, seen, powers)


def _observe_cells(recipe, cells, y, seen, powers):
    """Observe independent cells as one event, in plates, or as a plain batch."""
    shape = np.shape(y)
    cells = cells.expand(shape)
    # NumPyro applies these masks to batch axes only, so its users would not call `to_event`.
    needs_batch = recipe.mask in ("handler", "obs_mask")
    event_dims = len(shape) if recipe.layout == "event" and not needs_batch else 0
    with contextlib.ExitStack() as stack:
        if recipe.layout == "plate":
            for axis, size in enumerate(shape):
                stack.enter_context(numpyro.plate(f"axis{axis}", size, dim=axis - len(shape)))
        _sample_y(recipe, cells, y, seen, powers, event_dims)


def _edge_chances(recipe, z, h):
    if recipe.family == "communities":
        return jnp.where(z[:, None] == z, h / (h + 0.5), 0.3)
    count = recipe.num_atoms
    atoms = numpyro.sample("chances", dist.Beta(1 + h, 2.0).expand([count, count]).to_event(2))
    if recipe.index == "take":
        return jnp.take(jnp.take(atoms, z, axis=0), z, axis=1)
    if recipe.index == "one_hot":
        members = jax.nn.one_hot(z, count)
        return members @ atoms @ members.T
    if recipe.index == "edges":
        sources, targets = np.indices((len(z), len(z))).reshape(2, -1)
        return atoms[z[sources], z[targets]].reshape(len(z), len(z))
    return atoms[z[:, None], z]


def _atoms(recipe):
    if recipe.atoms == "fixed":
        return jnp.asarray(constants.fixed_atoms(recipe))
    origin, unit = recipe.units
    if recipe.family == "own_poisson":
        law = dist.Gamma(recipe.count_level / constants.DISPERSION, 1 / constants.DISPERSION)
    elif recipe.family == "own_bernoulli":
        law = dist.Beta(1.5, 1.5)
    else:
        law = dist.Normal(origin, 1.5 * unit)
    if recipe.layout == "plate":
        with numpyro.plate("slots", recipe.num_atoms):
            return numpyro.sample("atoms", law)
    return numpyro.sample("atoms", law.expand([recipe.num_atoms]).to_event(1))


def _component(recipe, atom, h):
    noise = 0.7 * h * recipe.units[1]
    if recipe.family == "own_normal":
        return dist.Normal(atom, noise)
    if recipe.family == "own_student":
        return dist.StudentT(4.0, atom, noise)
    if recipe.family == "own_poisson":
        return dist.Poisson(h * atom)
    return dist.Bernoulli(atom**h)


def _look_up(recipe, atoms, labels):
    if recipe.index == "take":
        return jnp.take(atoms, labels)
    if recipe.index == "one_hot":
        return jax.nn.one_hot(labels, len(atoms)) @ atoms
    return atoms[labels]


def _observe_with_atoms(recipe, z, item_of_row, h, y, seen, powers):
    atoms = _atoms(recipe)
    labels = z[item_of_row] if recipe.index in ("group", "group_last") else z
    if recipe.index == "segment_sum":
        under_each_atom = _component(recipe, atoms, h).log_prob(y[:, None])
        of_slots = jax.ops.segment_sum(under_each_atom, labels, len(atoms))
        numpyro.factor("y", powers * jnp.trace(of_slots))
    elif recipe.has_scan:
        _observe_in_scan(recipe, atoms, labels, h, y, seen, powers)
    else:
        looks_up_first = recipe.index == "group_last"
        own_atoms = atoms[z][item_of_row] if looks_up_first else _look_up(recipe, atoms, labels)
        cells = _component(recipe, own_atoms[:, None] if recipe.columns else own_atoms, h)
        _observe_cells(recipe, cells, y, seen, powers)


def _observe_in_scan(recipe, atoms, labels, h, y, seen, powers):
    def step(carry, row):
        label, value, is_seen, own_power = row
        power = own_power if recipe.scale == "per_item" else powers
        component = _component(recipe, _look_up(recipe, atoms, label), h)
        if recipe.layout == "latent_scan":
            # The two variances add up to the component's.
            state = numpyro.sample("state", dist.Normal(component.loc, 0.6 * component.scale))
            component = dist.Normal(state, 0.8 * component.scale)
        _sample_y(recipe, component, value, is_seen, power)
        return carry, None

    scan(step, 0.0, (labels, y, seen, powers * jnp.ones(len(labels))))
