"""The exact posterior of a recipe, by enumeration and quadrature in NumPy and SciPy.

Nothing here comes from the package, from JAX or from NumPyro. Throughout, `h` is the value of the
second site, a positive number near 1.
"""

from collections import Counter
from functools import cache
import itertools
import math

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp, multigammaln, poch, softmax

from tests.generator import data as constants
from tests.generator.recipe import NETWORKS, WITH_ATOMS

SECOND_LAWS = {"gamma": stats.gamma(4.0, scale=1 / 4.0), "log_normal": stats.lognorm(0.5)}


def exact_means(recipe, data):
    """The posterior mean of each quantity that `quantities` computes from draws."""
    labellings = _labellings(recipe)
    log_joint, atom_ranks = [], []
    values, weights, ranks = _second_site(recipe)
    for h, weight in zip(values, weights, strict=True):
        log_prior = _log_prior(recipe, labellings, h if recipe.second == "prior" else 1.0)
        if recipe.second == "likelihood" or not log_joint:
            of_likelihood = h if recipe.second == "likelihood" else 1.0
            log_likelihood, atom_rank = _likelihood(recipe, data, labellings, of_likelihood)
        log_joint.append(np.log(weight) + log_prior + log_likelihood)
        atom_ranks.append(atom_rank)

    posterior = softmax(np.array(log_joint))  # [values of h, labellings]
    of_labellings = posterior.sum(0)
    means = {name: of_labellings @ x for name, x in quantities(recipe, labellings).items()}
    if recipe.second and not recipe.pinned_by:
        means["second"] = posterior.sum(1) @ ranks
    if recipe.family in WITH_ATOMS and recipe.atoms == "latent":
        means["atom of item 0"] = np.sum(posterior * np.array(atom_ranks))
    return means


def quantities(recipe, labels, second=None, atoms=None):
    """Numbers between 0 and 1 for each draw. A continuous site gives its rank in its prior."""
    pairs = itertools.combinations(range(recipe.num_items), 2)
    found = {f"link {i}-{j}": labels[:, i] == labels[:, j] for i, j in pairs}
    if recipe.atoms == "fixed":
        found["label of item 0"] = labels[:, 0] / (recipe.num_atoms - 1)
    if second is not None and recipe.second_law == "categorical":
        found["second"] = second / 2
    elif second is not None:
        found["second"] = SECOND_LAWS[recipe.second_law].cdf(second)
    if atoms is not None:
        own_atoms = atoms[np.arange(len(labels)), labels[:, 0]]
        found["atom of item 0"] = _atom_law(recipe).cdf(own_atoms.astype(float))
    return found


def _grid(law, size):
    """Points, weights and ranks for integrating over a law: the trapezoid rule in normal scores."""
    scores = np.linspace(-5.5, 5.5, size)
    ranks = stats.norm.cdf(scores)
    return law.ppf(ranks), softmax(-(scores**2) / 2), ranks


def _second_site(recipe):
    if recipe.second is None:
        return [1.0], [1.0], None
    if recipe.pinned_by:
        return [constants.SECOND_VALUES[constants.PINNED]], [1.0], None
    if recipe.second_law == "categorical":
        return constants.SECOND_VALUES, constants.SECOND_PROBS, np.arange(3) / 2
    return _grid(SECOND_LAWS[recipe.second_law], 35)


@cache
def _partitions(num_items):
    """Every partition, with clusters numbered in order of appearance."""
    found = [(0,)]
    for _ in range(num_items - 1):
        found = [(*labels, new) for labels in found for new in range(max(labels) + 2)]
    return found


def _labellings(recipe):
    """Every partition that fits in the slots or, if the atoms are fixed, every label vector."""
    if recipe.atoms == "fixed":
        return np.array(list(itertools.product(range(recipe.slots), repeat=recipe.num_items)))
    limit = recipe.slots or recipe.num_items
    return np.array([labels for labels in _partitions(recipe.num_items) if max(labels) < limit])


@cache
def _sizes(labels):
    return tuple(sorted(Counter(labels).values()))


def _log_prior(recipe, labellings, h):
    weight = cache(lambda sizes: _prior_weight(recipe.prior, np.array(sizes), h))
    # The total is over all partitions: too few slots condition the whole model, `h` included.
    total = sum(weight(_sizes(labels)) for labels in _partitions(recipe.num_items))
    all_sizes = [_sizes(tuple(labels)) for labels in labellings.tolist()]
    probs = np.array([weight(sizes) for sizes in all_sizes]) / total
    if recipe.atoms == "fixed":
        probs /= [math.perm(recipe.slots, len(sizes)) for sizes in all_sizes]
    with np.errstate(divide="ignore"):
        return np.log(probs)


def _prior_weight(prior, sizes, h):
    """The probability of a partition with these cluster sizes, up to a constant."""
    n, k = sizes.sum(), len(sizes)
    if prior in ("crp", "pitman_yor"):
        discount = 0.3 if prior == "pitman_yor" else 0.0
        return np.prod(h + discount * np.arange(1, k)) * np.prod(poch(1 - discount, sizes - 1))
    if prior == "mfm":
        of_counts = enumerate(constants.COMPONENT_PROBS, start=1)
        mixed = sum(p * math.perm(count, k) / poch(h * count, n) for count, p in of_counts)
        return mixed * np.prod(poch(h, sizes))

    orderings = math.factorial(k) * np.prod(poch(1, sizes))
    if prior == "esc":
        size_probs = np.array([0.0, 1.0, h, 0.5, 0.0, 0.0, 0.0]) / (1.5 + h)
        return orderings * np.prod(size_probs[sizes])
    if prior == "escnb":
        return orderings * np.prod(stats.nbinom.pmf(sizes, h, 0.4) / (1 - 0.4**h))
    distinct, repeats = np.unique(sizes, return_counts=True)
    base = stats.nbinom.pmf(distinct, 2.0, 0.4) / (1 - 0.4**2)
    return orderings * np.prod(poch(h * base, repeats)) / poch(h, k)


def _likelihood(recipe, data, labellings, h):
    """For each labelling, the log likelihood and, with latent atoms, the mean rank of item 0's."""
    if recipe.family in NETWORKS:
        return np.array([_network(recipe, data, labels, h) for labels in labellings]), None
    labels_of_rows = labellings[:, data.item_of_row]
    if recipe.atoms == "fixed":
        table = _row_log_probs(recipe, data, constants.fixed_atoms(recipe), h)
        return table[np.arange(len(table)), labels_of_rows].sum(1), None

    if recipe.family in WITH_ATOMS:
        atoms, weights, ranks = _grid(_atom_law(recipe), 401)
        table = _row_log_probs(recipe, data, atoms, h)

        def log_marginal(rows):
            return logsumexp(table[rows].sum(0), b=weights)

        with_item_0 = (labels_of_rows == labellings[:, :1]).astype(float)
        atom_rank = softmax(with_item_0 @ table + np.log(weights), axis=1) @ ranks
    else:

        def log_marginal(rows):
            return data.powers[0] * _collapsed(recipe, data, rows, h)

        atom_rank = None

    of_cluster = cache(lambda rows: log_marginal(list(rows)))
    totals = [
        sum(of_cluster(tuple(np.flatnonzero(labels == label))) for label in set(labels))
        for labels in labels_of_rows
    ]
    return np.array(totals), atom_rank


def _atom_law(recipe):
    if recipe.family == "own_poisson":
        return stats.gamma(recipe.count_level / constants.DISPERSION, scale=constants.DISPERSION)
    if recipe.family == "own_bernoulli":
        return stats.beta(1.5, 1.5)
    origin, unit = recipe.units
    return stats.norm(origin, 1.5 * unit)


def _row_log_probs(recipe, data, atoms, h):
    """`[rows, atoms]`: the masked and scaled log likelihood of each row under each atom."""
    values = data.values[..., None]
    noise = 0.7 * h * recipe.units[1]
    if recipe.family == "own_normal":
        cells = stats.norm.logpdf(values, atoms, noise)
    elif recipe.family == "own_student":
        cells = stats.t.logpdf(values, 4.0, atoms, noise)
    elif recipe.family == "own_poisson":
        cells = stats.poisson.logpmf(values, h * atoms)
    else:
        cells = stats.bernoulli.logpmf(values, atoms**h)
    return data.powers[:, None] * np.sum(cells, axis=1, where=data.seen[..., None])


def _network(recipe, data, labels, h):
    weights = data.powers[:, None] * data.seen
    present, absent = weights * data.values, weights * (1 - data.values)
    if recipe.family == "communities":
        chances = np.where(labels[:, None] == labels, h / (h + 0.5), 0.3)
        return np.sum(present * np.log(chances) + absent * np.log1p(-chances))
    members = np.eye(labels.max() + 1)[labels]
    ones, zeros = members.T @ present @ members, members.T @ absent @ members
    return np.sum(betaln(1 + h + ones, 2 + zeros) - betaln(1 + h, 2))


def _collapsed(recipe, data, rows, h):
    """The log marginal likelihood of the seen data of one cluster."""
    if recipe.family in ("pairs", "multivariate", "regression"):
        seen_rows = [row for row in rows if data.seen[row].all()]
        if not seen_rows:
            return 0.0
        if recipe.family == "pairs":
            # The factor is bounded, since evidence that grew with `h` would leave no posterior.
            return _pair_evidence(seen_rows, 2 * h / (1 + h) * data.values)
        if recipe.family == "regression":
            design, response = constants.DESIGN[seen_rows], data.values[seen_rows, 0]
            return _regression(design, response, recipe.units, h)
        return _multivariate(data.values[seen_rows], recipe.units, h)
    columns = [data.values[rows, j][data.seen[rows, j]] for j in range(data.seen.shape[1])]
    return sum(_column(recipe, x, j, h) for j, x in enumerate(columns) if len(x))


def _column(recipe, x, column, h):
    if recipe.family == "normal":
        # Under a normal-inverse-gamma prior, a cluster's values are jointly Student's t.
        origin, unit = recipe.units
        shape = 0.5 * h / 2.0 * (np.eye(len(x)) + 1 / 0.2)
        return stats.multivariate_t.logpdf((x - origin) / unit, shape=shape, df=2 * 2.0)
    if recipe.family == "poisson":
        rate = h / constants.DISPERSION
        shapes = recipe.count_level * rate + np.cumsum(x) - x  # given the earlier counts
        rates = rate + np.arange(len(x))
        return stats.nbinom.logpmf(x, shapes, rates / (rates + 1)).sum()
    if recipe.family == "distorted":
        frequencies, distortion = constants.FREQUENCIES[column], h / (h + 3)
        is_copy = np.arange(3)[:, None] == x
        given_truth = (1 - distortion) * is_copy + distortion * frequencies[x]
        return np.log(frequencies @ given_truth.prod(1))
    prior = np.array([0.7, h]) if recipe.family == "bernoulli" else h * np.array([0.5, 0.3, 0.8])
    posterior = prior + np.bincount(x, minlength=len(prior))
    log_ratio = gammaln(prior.sum()) - gammaln(posterior.sum())
    return log_ratio + np.sum(gammaln(posterior) - gammaln(prior))


def _multivariate(values, units, h):
    origin, unit = units
    x = (values - origin) / unit
    n, mean_count, df, scale = len(x), 0.3 * h, 4.0, np.array([[1.0, 0.3], [0.3, 0.8]])
    mean = x.mean(0)
    scatter = (x - mean).T @ (x - mean)
    updated = scale + scatter + mean_count * n / (mean_count + n) * np.outer(mean, mean)
    log_dets = df * np.linalg.slogdet(scale)[1] - (df + n) * np.linalg.slogdet(updated)[1]
    log_gammas = multigammaln((df + n) / 2, 2) - multigammaln(df / 2, 2)
    return log_gammas + log_dets / 2 + np.log(mean_count / (mean_count + n)) - n * np.log(np.pi)


def _regression(design, response, units, h):
    origin, unit = units
    of_line = design @ np.linalg.solve(h * constants.PRECISION, design.T)
    shape = 0.5 / 2.0 * (np.eye(len(design)) + of_line)
    return stats.multivariate_t.logpdf((response - origin) / unit, shape=shape, df=2 * 2.0)


def _pair_evidence(items, weights):
    if len(items) == 1:
        return 0.0
    other, threshold, damping = -1.0, 0.3, 0.25
    listed = dict(zip(map(frozenset, constants.PAIRS.tolist()), weights, strict=True))
    pairs = map(frozenset, itertools.combinations(items, 2))
    total = sum(listed.get(pair, other) - threshold for pair in pairs)
    return total / (1 + damping * (len(items) - 2)) + threshold * (len(items) - 1)
