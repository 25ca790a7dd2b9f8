"""The data of a recipe, and the constants on which its model and its exact posterior agree."""

from typing import NamedTuple

import numpy as np

from tests.generator.recipe import COUNTS, NETWORKS, REAL_VALUED

#: The values of a categorical second site, their probabilities, and the one at which it is pinned.
SECOND_VALUES, SECOND_PROBS, PINNED = np.array([0.4, 1.0, 2.5]), np.array([0.3, 0.3, 0.4]), 2
COMPONENT_PROBS = np.array([0.1, 0.3, 0.3, 0.2, 0.1])
FREQUENCIES = np.array([[0.5, 0.3, 0.2], [0.2, 0.2, 0.6]])
PAIRS = np.array([[0, 1], [1, 2], [0, 2], [3, 2], [3, 4], [0, 4]])
#: A regression's design, of which it takes the first rows, and the prior precision that suits it.
DESIGN = np.column_stack([np.ones(9), [2003, 1991, 2016, 2008, 1997, 2020, 2000, 2012, 1994]])
PRECISION = 0.5 * DESIGN.T @ DESIGN / len(DESIGN)
#: The prior variance of a cluster's rate, as a multiple of its mean.
DISPERSION = 4.0


class Data(NamedTuple):
    """Each row belongs to one item. There are more rows than items only with a group index."""

    values: np.ndarray  # [rows, columns], with no gaps; for "pairs", the pairs' weights
    item_of_row: np.ndarray
    seen: np.ndarray  # [rows, columns]
    powers: np.ndarray  # [rows]: what `handlers.scale` raises each row's likelihood to


def make_data(recipe):
    rng = np.random.default_rng([recipe.seed, 1])
    item_of_row = np.arange(recipe.num_items)
    if recipe.index in ("group", "group_last"):
        item_of_row = rng.permutation(np.append(item_of_row, [0, 2, 2]))
    num_rows, num_columns = len(item_of_row), max(recipe.columns, 1)

    # Three overlapping clusters leave most links in doubt, which is where a fault shows.
    centres = rng.permutation(np.resize([-1.2, 0.0, 1.2], recipe.num_items))
    scores = centres[item_of_row, None] + 0.6 * rng.normal(size=(num_rows, num_columns))
    values = _values(recipe, scores, centres, rng)
    if recipe.jax_arrays and not recipe.x64 and values.dtype == float:
        values = values.astype(np.float32).astype(float)  # the user has rounded them already

    seen = np.ones((num_rows, num_columns), bool)
    if recipe.gaps or recipe.mask:
        rows = rng.choice(num_rows, rng.integers(1, 3), replace=False)
        columns = rng.integers(num_columns, size=len(rows)) if recipe.by_cell else slice(None)
        seen[rows, columns] = False

    if recipe.family == "collapsed_blocks":
        np.fill_diagonal(seen, False)

    powers = np.ones(num_rows)
    if recipe.scale == "scalar":
        powers *= rng.choice([0.4, 2.0])
    if recipe.scale == "per_item":
        powers = rng.permutation(np.resize([0.3, 1.0, 2.0], num_rows))
    return Data(values, item_of_row, seen, powers)


def _values(recipe, scores, centres, rng):
    if recipe.family in REAL_VALUED:
        origin, unit = recipe.units
        return origin + unit * scores
    if recipe.family in COUNTS:
        level = recipe.count_level
        return np.round(level + 1.5 * np.sqrt(level) * scores).clip(0).astype(int)
    if recipe.family in ("categorical", "distorted"):
        return np.digitize(scores, [-0.6, 0.6])
    if recipe.family == "pairs":
        return rng.normal(0.5, 1.5, len(PAIRS))
    if recipe.family in NETWORKS:
        chances = np.where(centres[:, None] == centres, 0.7, 0.3)
        return (rng.random(chances.shape) < chances).astype(int)
    return (scores > 0).astype(int)


def fixed_atoms(recipe):
    """Atoms that are constants of the model, one for each slot."""
    scores = np.linspace(-1.0, 1.0, recipe.num_atoms)
    if recipe.family == "own_poisson":
        atoms = recipe.count_level + 1.5 * np.sqrt(recipe.count_level) * scores
    elif recipe.family == "own_bernoulli":
        atoms = 0.5 + 0.35 * scores
    else:
        origin, unit = recipe.units
        atoms = origin + unit * scores
    return atoms if recipe.x64 else atoms.astype(np.float32).astype(float)
