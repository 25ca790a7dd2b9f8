"""The choices that make one model, and how a seed draws them."""

from typing import NamedTuple

import numpy as np

PRIORS = ("crp", "pitman_yor", "mfm", "esc", "escnb", "escd")
#: The package's likelihoods, whose items are one event.
COLLAPSED = (
    "normal",
    "multivariate",
    "regression",
    "poisson",
    "bernoulli",
    "categorical",
    "distorted",
    "pairs",
)
#: NumPyro's own distributions, with an atom for each slot.
WITH_ATOMS = ("own_normal", "own_student", "own_poisson", "own_bernoulli")
#: Edges whose chance is an atom for each pair of slots, or depends on sharing a cluster, or is
#: integrated out.
NETWORKS = ("blocks", "communities", "collapsed_blocks")
REAL_VALUED = ("normal", "multivariate", "regression", "own_normal", "own_student")
COUNTS = ("poisson", "own_poisson")
#: The families in which -1 is a missing value.
CODED = ("poisson", "bernoulli", "categorical", "distorted")

#: The origin and the unit of real data: plain, tiny, large, far from zero, and two timestamps.
UNITS = ((0.0, 1.0), (0.0, 1e-4), (5e4, 2e4), (1e5, 1.0), (1.7e9, 86400.0), (1.7e9, 60.0))
COUNT_LEVELS = (6.0, 1e3, 1e6, 1e8)


class Recipe(NamedTuple):
    """The defaults give the plainest model, so a smallest example names only what matters."""

    seed: int = 0  # of the data and the chain
    num_items: int = 5
    prior: str = "crp"
    slots: int | None = None  # None for a bare prior
    family: str = "normal"
    columns: int = 0  # 0 for a vector of data
    atoms: str = "latent"  # or "fixed"
    too_few_atoms: bool = False
    index: str = "direct"  # or "group", "group_last", "take", "one_hot", "segment_sum", "edges"
    layout: str = "event"  # or "plate", "batch", "scan", "latent_scan"
    gaps: str | None = None  # what the data hold where unseen: "nan", "masked_array", "minus_one"
    mask: str | None = None  # how the model leaves them out: "handler", "method", "obs_mask"
    by_cell: bool = False  # whether single cells are unseen, or whole items
    scale: str | None = None  # or "scalar", "per_item"
    second: str | None = None  # a second latent site, a parameter of the "prior" or "likelihood"
    second_law: str = "gamma"  # or "log_normal", "categorical"
    pinned_by: str | None = None  # the handler that fixes it: "condition" or "substitute"
    conditioned: bool = False  # whether the data come by `handlers.condition`, not by `obs`
    scope: bool = False
    reparam: bool = False
    deterministic: bool = False
    units: tuple[float, float] = UNITS[0]
    count_level: float = COUNT_LEVELS[0]
    jax_arrays: bool = False
    jit_model_args: bool = False
    x64: bool = False

    def __repr__(self):
        defaults = self._field_defaults
        chosen = [f"{name}={x!r}" for name, x in self._asdict().items() if x != defaults[name]]
        return f"Recipe({', '.join(chosen)})"

    @property
    def has_atoms(self):
        return self.family in (*WITH_ATOMS, "blocks")

    @property
    def has_scan(self):
        return self.layout in ("scan", "latent_scan")

    @property
    def has_large_numbers(self):
        """Whether the data are of a size at which float32 may deserve a warning."""
        origin, _ = self.units
        return origin > 0 or self.count_level > COUNT_LEVELS[0]

    @property
    def num_atoms(self):
        return (self.slots or self.num_items) - self.too_few_atoms


class Flaw(NamedTuple):
    """A reason for which a model may be refused. A model with none is an ordinary one."""

    name: str
    pattern: str  # which a message that names this cause matches
    is_fatal: bool  # whether the model has no meaning, so that only a refusal is right


def flaws(recipe):
    is_one_event = recipe.family in COLLAPSED
    found = []
    if recipe.has_atoms and recipe.slots is None:
        found.append(Flaw("labels of a bare prior", r"labelled\(", True))
    if recipe.too_few_atoms:
        found.append(Flaw("too few atoms", r"(each|every) (label|slot)", True))
    if is_one_event and recipe.scale == "per_item":
        found.append(Flaw("a scale for each item of one event", "scale", True))
    if recipe.family == "multivariate" and recipe.by_cell:
        found.append(Flaw("a partly missing multivariate row", r"\brows?\b", True))
    if is_one_event and recipe.mask == "obs_mask":
        found.append(Flaw("obs_mask on one event", "obs_mask", False))
    reads_nan = is_one_event or recipe.family == "collapsed_blocks"
    if not reads_nan and recipe.gaps == "nan" and not recipe.mask:
        found.append(Flaw("NaN at one of NumPyro's distributions, with no mask", "NaN", False))
    if not is_one_event and recipe.gaps == "masked_array":
        found.append(Flaw("a masked array at one of NumPyro's distributions", "masked", False))
    if recipe.family == "pairs" and recipe.mask:
        found.append(Flaw("a mask over the items of pair evidence", "mask", False))
    if recipe.layout == "latent_scan" and recipe.scope:
        found.append(Flaw("a scope around a scan with a latent site", "scope", False))
    if recipe.has_scan and recipe.scale == "per_item":
        found.append(Flaw("a scale that is computed inside a scan", "scale", False))
    if recipe.pinned_by == "substitute":
        found.append(Flaw("a substituted latent site", "condition", False))
    return found


class _Dice:
    def __init__(self, seed):
        self._rng = np.random.default_rng(seed)

    def chance(self, probability):
        return bool(self._rng.random() < probability)

    def pick(self, *options):
        return options[self._rng.integers(len(options))]


def draw_recipe(seed):
    dice = _Dice(seed)
    kind = dice.pick(*[COLLAPSED] * 5, *[WITH_ATOMS] * 4, *[NETWORKS] * 2)
    recipe = Recipe(
        seed=seed,
        num_items=dice.pick(5, 6),
        prior=dice.pick("crp", *PRIORS),
        family=dice.pick(*kind),
        scope=dice.chance(0.15),
        deterministic=dice.chance(0.2),
        jax_arrays=dice.chance(0.4),
        jit_model_args=dice.chance(0.3),
        x64=dice.chance(0.3),
    )
    for add in (_add_structure, _add_units, _add_unseen, _add_second_site, _add_handlers):
        recipe = add(recipe, dice)
    return recipe


def _add_structure(recipe, dice):
    is_labelled = dice.chance(0.92 if recipe.has_atoms else 0.25)
    recipe = recipe._replace(
        slots=dice.pick(3, 4) if is_labelled else None,
        too_few_atoms=recipe.has_atoms and is_labelled and dice.chance(0.12),
    )
    if recipe.family in ("multivariate", "distorted"):
        return recipe._replace(columns=2)
    if recipe.family == "pairs":
        return recipe
    if recipe.family == "regression":
        return recipe._replace(index=dice.pick("direct", "group"))
    if recipe.family in COLLAPSED:
        return recipe._replace(columns=dice.pick(0, 2))
    if recipe.family == "collapsed_blocks":
        return recipe._replace(columns=recipe.num_items)
    if recipe.family in NETWORKS:
        index = dice.pick("direct", "take", "one_hot", "edges") if recipe.has_atoms else "direct"
        layout = dice.pick("event", "plate", "batch")
        return recipe._replace(columns=recipe.num_items, index=index, layout=layout)

    index = dice.pick("direct", "direct", "group", "group_last", "take", "one_hot", "segment_sum")
    recipe = recipe._replace(index=index, atoms=dice.pick("latent", "latent", "fixed"))
    if index == "segment_sum":
        return recipe
    if recipe.family == "own_normal" and dice.chance(0.3):
        return recipe._replace(layout="latent_scan")
    layout = dice.pick("event", "plate", "plate", "batch", "scan")
    return recipe._replace(layout=layout, columns=dice.pick(0, 0, 2) if layout != "scan" else 0)


def _add_units(recipe, dice):
    if recipe.family in REAL_VALUED and dice.chance(0.45):
        return recipe._replace(units=dice.pick(*UNITS[1:]))
    if recipe.family in COUNTS and dice.chance(0.5):
        return recipe._replace(count_level=dice.pick(*COUNT_LEVELS[1:]))
    return recipe


def _add_unseen(recipe, dice):
    if recipe.index == "segment_sum" or dice.chance(0.45):
        return recipe
    if recipe.family == "collapsed_blocks":
        return recipe._replace(gaps="nan", by_cell=dice.chance(0.5))
    mask = dice.pick("handler", "handler", "method", "method", "obs_mask")
    if recipe.family == "pairs":
        return recipe._replace(mask=dice.pick("handler", "method"))
    gaps = dice.pick("nan", "masked_array", "minus_one" if recipe.family in CODED else "nan")
    if recipe.family == "distorted":
        gaps = "minus_one"
    if recipe.family in COLLAPSED:
        gaps, mask = dice.pick((gaps, None), (gaps, None), (None, mask), (None, mask), (gaps, mask))
    else:
        gaps, mask = dice.pick((gaps, None), (gaps, mask), (gaps, mask), *[(None, mask)] * 3)
    if mask == "obs_mask" and recipe.has_scan:
        mask = "handler"
    # JAX itself refuses a masked array that NumPyro hands to it, whatever the kernel.
    goes_to_jax = recipe.has_scan or (mask == "obs_mask" and recipe.family not in COLLAPSED)
    if gaps == "masked_array" and goes_to_jax:
        gaps = "nan"
    if gaps == "masked_array":
        recipe = recipe._replace(jax_arrays=False, jit_model_args=False)
    by_cell = recipe.columns > 0 and dice.chance(0.2 if recipe.family == "multivariate" else 0.5)
    return recipe._replace(gaps=gaps, mask=mask, by_cell=by_cell)


def _add_second_site(recipe, dice):
    if dice.chance(0.5):
        return recipe
    # An unknown exposure of large counts would leave a ridge too thin for the quadrature.
    has_ridge = recipe.family == "own_poisson" and recipe.count_level > COUNT_LEVELS[0]
    return recipe._replace(
        second="prior" if has_ridge else dice.pick("prior", "likelihood"),
        second_law=dice.pick("gamma", "log_normal", "categorical"),
        pinned_by=dice.pick("condition", "substitute") if dice.chance(0.2) else None,
    )


def _add_handlers(recipe, dice):
    if recipe.family == "collapsed_blocks":  # its data are a parameter, and are closed over
        return recipe._replace(reparam=any(reparametrised(recipe)) and dice.chance(0.4))
    # A scale would also temper the latent values that `obs_mask` and the latent scan add.
    adds_latents = recipe.mask == "obs_mask" or recipe.layout == "latent_scan"
    if not adds_latents and dice.chance(0.25):
        has_item_axis = recipe.layout != "event" or recipe.family in COLLAPSED
        per_item = has_item_axis and dice.chance(0.25 if recipe.family in COLLAPSED else 0.6)
        recipe = recipe._replace(scale="per_item" if per_item else "scalar")
    has_plain_site = recipe.mask != "obs_mask" and recipe.index != "segment_sum"
    return recipe._replace(
        conditioned=has_plain_site and dice.chance(0.15),
        reparam=any(reparametrised(recipe)) and dice.chance(0.4),
    )


def reparametrised(recipe):
    """Whether `reparam` would apply to the atoms, and whether to the second site."""
    has_normal_atoms = recipe.family in ("own_normal", "own_student") and recipe.atoms == "latent"
    is_free = recipe.second is not None and recipe.pinned_by is None
    return has_normal_atoms, is_free and recipe.second_law == "log_normal"
