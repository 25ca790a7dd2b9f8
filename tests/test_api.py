"""The public names are a promise. Changing this list is a decision, not a side effect."""

import importlib
import inspect
import re

import numpyro.distributions as dist
import pytest

from tests.scripts import ROOT

PUBLIC = {
    "command": "run",
    "data": """
        Forest Graph Matches Networks Records Typos check_outputs column_kinds encode_records
        find_column find_typos numeric_columns read_clusters read_pairs read_table read_ties
        read_trees write_table
    """,
    "distributions": """
        BlockBinomial BlockDavidson
        CRP ClusterLikelihood Collapsed CollapsedBernoulli CollapsedBlockBernoulli
        CollapsedBlockPoisson CollapsedCategorical CollapsedMultivariateNormal CollapsedNormal
        CollapsedPoisson CollapsedRegression DirichletLabels DistortedCategorical DistortedText ERGM
        ERPM ESC ESCD ESCNB ExchangeablePartition Factors JointTreeAnnotations LorenzCurve LorenzIP
        LorenzPartition MFM POMM POMMReparam PairEvidence PartitionDistribution SSTMatrix Spline
        TreeAnnotations TruncatedPoisson UniformSizes UnorderedWinMatrix link_rules sample_joint
    """,
    "infer": """
        AutoGibbs Exchange FitResult FitWarning KernelOffer KernelRequest LabelGibbs PartitionGibbs
        Posterior configure fit_ergm fit_erpm fit_trees sample
    """,
    "linkage": "Diagnostics Resolution resolve",
    "partitions": """
        canonical cluster_sizes enumerate_integer_partitions enumerate_partitions log_bell
        log_stirling1 log_stirling2 num_clusters size_counts
    """,
    "plot": """
        coclustering counts_by_size entropy gini lorenz networks num_clusters ranking teams trees
    """,
    "plot.networks": "conditional_distribution goodness_of_fit likelihood_surface",
    "plot.ranking": "tiers win_matrix",
    "plot.teams": "goodness_of_fit",
    "plot.trees": "predictions",
    "summary": """
        Convergence CredibleBall LongRun Prediction Relabelled Scores adjusted_rand
        check_convergence coclustering compare_partitions confidence counts_by_size credible_ball
        distance expected_loss networks pairwise_scores partition_traces point_estimate predict
        predict_ties ranking relabel sample_long sample_until teams to_arviz trees
    """,
    "summary.networks": "conditional_distribution goodness_of_fit likelihood_surface support",
    "summary.ranking": """
        compare new_player point_estimate result_probabilities standings tier_probabilities
        win_probability
    """,
    "summary.teams": """
        ChainCheck Comparison check_chain goodness_of_fit permutation_test simulate
    """,
    "summary.trees": "discoveries leave_one_out predict scores",
    "terms": "graph group transition",
    "terms.graph": """
        Term absdiff asymmetric balance concurrent constraint ctriad custom cycle degree edgecov
        edges esp gwdegree gwdsp gwesp gwidegree gwodegree idegree isolates istar kstar mutual
        nodecov nodefactor nodeicov nodeifactor nodematch nodemix nodeocov nodeofactor odegree
        offset ostar statistics transitiveties triadcensus triangle ttriad twopath
    """,
    "terms.group": """
        Term alt_cliques alter alter_mean attgroups attisolation bipartite_group bipartite_tie
        custom diff diff_ind diff_ind_norm diff_norm inertia_1 inertia_total inertia_total_X_diff
        isolates num_fives num_fours num_groups num_groups_same num_groups_x_log_num_nodes
        num_groups_x_num_nodes num_ties num_triangles number_attributes of_size product_sizes
        proportion range same same_ind same_norm sizes_squared sizes_squared_norm statistics
        sum_log_factorials tie tie_X_diff
    """,
    "terms.transition": """
        Term changes cogains colosses custom gains losses neofunctionalization one_changes
        statistics subfunctionalization
    """,
}


def exported(module):
    found = importlib.import_module(f"numpyro_partitions.{module}")
    return {name: getattr(found, name) for name in found.__all__}


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names(module):
    assert sorted(exported(module)) == sorted(PUBLIC[module].split())


@pytest.mark.parametrize("module", PUBLIC)
def test_each_has_its_own_docstring(module):
    def lacks(name, value):  # named tuples and dataclasses make one up from their fields
        return not value.__doc__ or value.__doc__.startswith(f"{name}(")

    assert [name for name, value in exported(module).items() if lacks(name, value)] == []


def test_the_api_reference_has_every_public_module():
    text = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.rst"))
    assert set(re.findall(r"automodule:: numpyro_partitions\.(\S+)", text)) == set(PUBLIC)


def test_each_distribution_is_in_a_file_that_runs_the_contract():
    files = [p for p in ROOT.glob("tests/*/test_*.py") if "check_distribution(" in p.read_text()]
    helpers = [p for file in files for p in file.parent.glob("*.py") if p.stem[:5] != "test_"]
    checked = "".join(path.read_text() for path in files + helpers)
    bases = {"ClusterLikelihood", "Collapsed", "ExchangeablePartition", "PartitionDistribution"}
    families = {
        name
        for name, value in exported("distributions").items()
        if inspect.isclass(value) and issubclass(value, dist.Distribution)
    }
    assert [name for name in families - bases if not re.search(rf"\b{name}\b", checked)] == []


@pytest.mark.parametrize(
    "path",
    [
        "data.networks.Networks",
        "data.trees.read_trees",
        "distributions.blocks.Blocks",
        "distributions.labelled.Labelled",
        "distributions.pairwise.PairRules",
        "distributions.pairwise.PairScores",
        "distributions.tree_annotations.TreeAnnotations",
        "infer.fit_result.LikelihoodRatio",
    ],
)
def test_each_longer_path_that_the_reference_has_shown_works(path):
    package = path.split(".")[0]
    # Only the package is imported, as a program may reach the module as its attribute.
    found = importlib.import_module(f"numpyro_partitions.{package}")
    module, name = path.split(".")[1:]
    assert getattr(getattr(found, module), name).__name__ == name
