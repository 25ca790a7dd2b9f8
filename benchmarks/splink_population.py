"""Splink, without labels, on a register from `generated_files/population.py`.

    python -m benchmarks.splink_population people.csv clusters.npy

It saves the clusters at each of `THRESHOLDS`. The settings are those that a careful user would
write after a look at the columns: dates are parsed, and each blocking rule pairs two columns.
Splink takes columns to be independent, so of the four that a household shares it compares only the
address. With all four it links the members of a household, and its F1 is lower.
"""

from itertools import combinations
import sys

import numpy as np
import pandas as pd

THRESHOLDS = (0.5, 0.9, 0.99, 0.999)
_DATE_FORMATS = ("%Y-%m-%d", "%d/%m/%Y", "%d %b %Y")


def prepare(path: str) -> pd.DataFrame:
    people = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""])
    people = people.drop(columns="entity_id")
    born = pd.Series(pd.NaT, people.index)
    for form in _DATE_FORMATS:
        born = born.fillna(pd.to_datetime(people["born"], format=form, errors="coerce"))
    people = people.apply(lambda column: column.str.lower())
    return people.assign(born=born.dt.strftime("%Y-%m-%d"), unique_id=np.arange(len(people)))


def cluster(people: pd.DataFrame) -> np.ndarray:
    from splink import DuckDBAPI, Linker, SettingsCreator, block_on, comparison_library

    comparisons = [
        comparison_library.NameComparison("first_name"),
        comparison_library.NameComparison("surname"),
        comparison_library.ExactMatch("sex"),
        comparison_library.DateOfBirthComparison("born", input_is_string=True),
        comparison_library.DamerauLevenshteinAtThresholds("address", [1, 4]),
    ]
    telling = combinations(["first_name", "surname", "born", "postcode"], 2)
    rules = [*(block_on(*two) for two in telling), block_on("phone"), block_on("address", "town")]
    settings = SettingsCreator(
        link_type="dedupe_only",
        comparisons=comparisons,
        blocking_rules_to_generate_predictions=rules,
    )
    linker = Linker(DuckDBAPI().register(people), settings, log_level=None)
    sure = [block_on("first_name", "surname", "born"), block_on("first_name", "phone")]
    linker.training.estimate_probability_two_random_records_match(sure, recall=0.7)
    linker.training.estimate_u_using_random_sampling(max_pairs=1e7, seed=1)
    for rule in (block_on("first_name", "surname"), block_on("born", "town")):
        linker.training.estimate_parameters_using_expectation_maximisation(rule)
    scored = linker.inference.predict(threshold_match_probability=min(THRESHOLDS))
    found = []
    for threshold in THRESHOLDS:
        clusters = linker.clustering.cluster_pairwise_predictions_at_threshold(scored, threshold)
        found.append(clusters.as_pandas_dataframe().sort_values("unique_id")["cluster_id"])
    return np.array(found)


if __name__ == "__main__":
    table, out = sys.argv[1:]
    np.save(out, cluster(prepare(table)))
