"""Where each prior seats one more item, against its own probabilities for n + 1 items."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import softmax

from numpyro_partitions._src.base.joining import log_chances_of_joining
import numpyro_partitions.distributions as pdist

LABELS = np.array([0, 0, 1, 0, 2, 1])


class WithTable(pdist.ExchangeablePartition):
    """It keeps a table that depends on the number of items, which is not its first argument."""

    def __init__(self, penalty, n):
        self.table = -penalty * jnp.arange(n + 1.0) ** 2 / n
        super().__init__(n, normalize=False)

    def log_weight_of_sizes(self, sizes, counts):
        return jnp.sum(counts * self.table[sizes])


class Tempered(pdist.CRP):
    def log_weight_of_sizes(self, sizes, counts):
        return super().log_weight_of_sizes(sizes, counts) / 2


PRIORS = {
    "CRP": lambda n: pdist.CRP(concentration=0.8, discount=0.3, num_items=n),
    "MFM": lambda n: pdist.MFM(n, np.array([0.2, 0.3, 0.5]), 0.7),
    "ESC": lambda n: pdist.ESC(n, np.array([0.2, 0.3, 0.5])),
    "ESCNB": lambda n: pdist.ESCNB(n, 2.0, 0.6, normalize=False),
    "ESCD": lambda n: pdist.ESCD(n, 2.0, 0.6, normalize=False),
    "UniformSizes": lambda n: pdist.UniformSizes(n, dist.Poisson(3.0)),
    "a table": lambda n: WithTable(1.5, n),
    "a subclass": lambda n: Tempered(n, 2.0),
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_chances_are_those_of_the_prior_for_one_more_item(name):
    make = PRIORS[name]
    choices = np.array([[*LABELS, label] for label in range(4)])

    @jax.jit
    def both():
        sizes = jnp.array([3, 0, 2, 1, 0])
        ours = log_chances_of_joining(make(6)._with_one_more_item(), sizes)
        return jnp.exp(ours), make(7).log_prob(choices)

    ours, log_probs = both()
    first, second, third, new = softmax(np.asarray(log_probs, float))
    np.testing.assert_allclose(ours, [first, new / 2, second, third, new / 2], atol=1e-5)


def test_float32_keeps_the_chances_among_many_items():
    sizes = np.array([150_000, 49_999, 1, 0])
    ours = jax.jit(lambda: log_chances_of_joining(pdist.CRP(200_001, 2.0), jnp.asarray(sizes)))()
    np.testing.assert_allclose(ours, np.log([*sizes[:3], 2.0]) - np.log(200_002), atol=1e-4)


def test_a_copy_of_a_prior_can_still_grow():
    prior = pdist.CRP(6, 1.0)
    for other in copy.copy(prior), pickle.loads(pickle.dumps(prior)):
        assert other._with_one_more_item().num_items == 7


def test_a_prior_that_cannot_grow_is_refused():
    class FromData(WithTable):
        def __init__(self, y):
            super().__init__(1.0, len(y))

    with pytest.raises(ValueError, match="number of items as the first argument"):
        FromData(np.zeros(6))._with_one_more_item()
    with pytest.raises(ValueError, match=r"cannot take one more item\. No sum of the sizes"):
        pdist.ESC(6, np.array([0.0, 1.0]))._with_one_more_item()
