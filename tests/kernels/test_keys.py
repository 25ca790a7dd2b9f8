import jax
from jax import random
import numpy as np
import pytest
from scipy import stats

from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.kernels.keys import SPLIT_MIX, key_like, quick_key
from tests.exact import LEVEL


def test_the_generator_gives_the_published_numbers_of_splitmix64(x64):
    bits = random.bits(random.key(1234567, impl=SPLIT_MIX), (3,), np.uint64)
    assert bits.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_related_keys_give_independent_uniform_numbers():
    def related(seed):
        key = quick_key(random.key(seed))
        first, second = random.split(key)
        keys = [key, first, second, random.fold_in(key, 2), random.fold_in(first, 0)]
        return jax.numpy.concatenate([random.uniform(key, (2,)) for key in keys])

    numbers = np.asarray(jax.jit(jax.vmap(related))(np.arange(20_000)))
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > LEVEL
    with_next_seed = np.hstack([numbers[:-1], numbers[1:]])
    correlations = np.corrcoef(with_next_seed.T) - np.eye(20)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(len(numbers))


@pytest.mark.parametrize("make", [random.key, random.PRNGKey, lambda x: random.key(x, impl="rbg")])
def test_a_stored_key_keeps_its_type(make):
    key = make(1)
    assert jax.typeof(key_like(key, quick_key(key))) == jax.typeof(key)
    with compiling_for("gpu"):
        assert quick_key(key) is key
