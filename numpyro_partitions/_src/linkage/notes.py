"""What the user should know about the choices that learning made."""

import numpy as np

from numpyro_partitions._src.linkage.comparing.candidates import Candidates
from numpyro_partitions._src.linkage.comparing.patterns import DIFFERENCE, EQUAL
from numpyro_partitions._src.linkage.learning.laws import Laws
from numpyro_partitions._src.linkage.learning.learned import Learned
from numpyro_partitions._src.linkage.sampling import components

#: A column is pointed out if matches plainly differ in it more often than this.
_SELDOM_AGREE = 0.75
#: Equal names are pointed out if the pairs that have them outnumber the matches (at least 1) by
#: this factor.
_MANY_NAMESAKES = 5


def notes_on(candidates: Candidates, learned: Learned, laws: Laws) -> tuple[str, ...]:
    census, notes = learned.census, []
    names = np.array(candidates.comparer.names, object)
    if laws.naming.any() and not laws.naming.all():
        naming = " and ".join(map(repr, names[laws.naming]))
        notes.append(
            f"Entities are taken to be named by {naming}, so a difference there counts most. If "
            "another column names them, move it to the front."
        )
        namesakes = census.candidates[
            np.all(census.patterns.levels[laws.naming] == EQUAL, axis=0)
        ].sum()
        if namesakes >= _MANY_NAMESAKES * max(float(laws.num_matches), 1):
            notes.append(
                "Most records with equal names are kept apart, since their other columns do not "
                "agree. Ignore any column that may differ within an entity, such as an amount."
            )
    if seldom := ", ".join(map(repr, names[laws.match @ DIFFERENCE > _SELDOM_AGREE])):
        notes.append(
            f"Linked records seldom agree on {seldom}. If they must, name the column as a block, "
            "or answer the pairs to review."
        )
    if learned.reached_limit:
        notes.append(
            f"The search stopped at its limit of {candidates.limit:,} pairs, so very large "
            "entities may be split. Remove rows that are exact copies, or split the table."
        )
    if learned.cut.num_pairs:
        notes.append(
            f"Plausible pairs connect more than {components.MOST_CONNECTED:,} records, which is "
            f"the limit. So the weakest {learned.cut.num_pairs:,} cannot be linked, of which an "
            f"estimated {learned.cut.num_matches:,.1f} are matches."
        )
    return tuple(notes)
