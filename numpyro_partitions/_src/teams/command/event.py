"""The data of the subcommand `teams`, and the terms that they call for."""

import argparse
import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from numpyro_partitions._src.command import flags
from numpyro_partitions._src.command.reporting import show
from numpyro_partitions._src.tables.categories import merge_spellings
from numpyro_partitions._src.tables.columns import find_column, numeric_columns
from numpyro_partitions._src.tables.meanings import (
    column_named,
    point_out_stray_text,
    point_out_unused,
)
from numpyro_partitions._src.tables.numbers import MISSING
from numpyro_partitions._src.tables.table import read_table
from numpyro_partitions._src.teams import terms as group
from numpyro_partitions._src.teams.data import read_ties
from numpyro_partitions._src.teams.distribution import ERPM
from numpyro_partitions._src.teams.term_builders import Term

#: For each coefficient; for a column of numbers, per standard deviation of that column.
PRIOR_SD = 5.0
#: A column that holds only these numbers is taken for categories.
_CATEGORY_CODES = range(13)
_IDS = ("id", "name", "label", "node", "person", "")


class Event(NamedTuple):
    """The data, and which columns of `people` the model uses."""

    people: pd.DataFrame
    waves: list[pd.Series]  # each person's team, on one occasion or several
    ties: np.ndarray | None
    same: list[str]  # columns of categories
    diff: list[str]  # columns of numbers


def simulate_event(seed: int, num_people: int = 48) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"age": rng.integers(19, 35, num_people)})
    people["language"] = rng.choice(["de", "en", "fr"], num_people)
    ties = np.triu(rng.random((num_people, num_people)) < 0.03, 1).astype(float)
    ties += ties.T
    terms = [group.num_groups(), group.tie(ties), group.same(people.language)]
    show("Simulated with num_groups -2, tie 2.5, same.language 0.6 and no effect of age.")
    people["team"] = ERPM(num_people, terms, [-2.0, 2.5, 0.6], 2, 5).sample(jax.random.key(seed))
    return people, ties


def read_event(args: argparse.Namespace) -> Event:
    ties = None
    if args.people:
        people = read_table(args.people, **flags.reading(args))
    else:
        people, ties = simulate_event(args.seed)
    id_column = args.id or column_named(people, _IDS)
    if args.ties:
        ids = people[find_column(people, "id" if id_column is None else id_column)]
        weight = False if args.unweighted else args.weight
        ties = read_ties(args.ties, ids, weight=weight, **flags.reading(args))
    for name in people.select_dtypes(exclude=["number", "bool"]):
        if str(name).casefold() != str(id_column).casefold():
            people[name] = merge_spellings(people[name], f"the column {name!r}")

    named = args.waves or [args.team or column_named(people, ["team", "group"]) or "team"]
    teams = [find_column(people, name) for name in named]
    same = [find_column(people, name) for name in args.same]
    diff = [find_column(people, name) for name in args.diff]
    if not same and not diff:
        same, diff = _choose_columns(people, skip=[*teams, id_column or "id", "id", ""])
    numeric_columns(people, diff)  # only for its errors, which name the row
    point_out_stray_text(people[same], "is taken for categories")
    cure = "Each row counts as one person. To compare people on a column, give it to --diff."
    point_out_unused(people, [*teams, *same, *diff, id_column], cure)
    waves = [_without_absent(people[name]) if args.waves else people[name] for name in teams]
    return Event(people, waves, ties, same, diff)


def _without_absent(teams: pd.Series) -> pd.Series:
    """R writes NA for someone who was absent, also among names."""
    return teams.mask(teams.astype(str).str.lower().isin([*MISSING, "absent"]))


def _choose_columns(people: pd.DataFrame, skip: list[str]) -> tuple[list[str], list[str]]:
    """The columns of categories, and those of numbers."""
    same, diff = [], []
    for name, values in people.items():
        if str(name).casefold() in map(str.casefold, skip) or values.nunique() == 1:
            continue
        is_numeric = pd.api.types.is_numeric_dtype(values)
        if is_numeric and not values.dropna().isin(_CATEGORY_CODES).all():
            diff.append(name)
        elif values.nunique() <= len(values) / 2:
            same.append(name)
        else:
            show(f"Leaving out {name!r}, which has too many categories; --diff uses numbers.")
    return same, diff


def choose_terms(event: Event, sizes: tuple[int, int]) -> tuple[list[list[Term]], np.ndarray]:
    """The terms of each wave, and the prior standard deviation of each coefficient."""
    smallest, largest = sizes
    present = [wave.count() for wave in event.waves]
    terms = []
    # With few possible sizes, the size terms would be constant or collinear.
    if any(math.ceil(count / max(largest, 1)) < count // max(smallest, 1) for count in present):
        terms.append(group.num_groups())
    if largest - smallest > 1:
        terms.append(group.sizes_squared())
    if event.ties is not None:
        terms.append(group.tie(event.ties))
    prior_sd = [PRIOR_SD] * len(terms)
    for name in event.diff:
        terms.append(group.diff(event.people[name]))
        prior_sd.append(PRIOR_SD / event.people[name].std())
    for name in event.same:
        terms.append(group.same(event.people[name]))
        prior_sd.append(PRIOR_SD)
    if len(event.waves) == 1:
        return [terms], np.array(prior_sd)
    before = [None, *event.waves[:-1]]
    return [[*terms, group.inertia_1(wave)] for wave in before], np.array([*prior_sd, PRIOR_SD])
