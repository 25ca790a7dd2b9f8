"""The test that every distribution passes."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import Predictive, log_likelihood
import pytest

from numpyro_partitions.distributions import BlockBinomial, BlockDavidson, ClusterLikelihood


def check_distribution(make, *params, batched=True):
    """Shapes, jit, vmap, grad, pytrees, both precisions, `Predictive` and `log_likelihood`.

    `make(*params)` builds an unbatched distribution from its real-valued parameters. With
    `batched`, it must also accept them with a leading batch axis.
    """
    key = jax.random.key(0)
    params = [np.asarray(p, float) for p in params]
    single = [jnp.asarray(p, jnp.float32) for p in params]
    d = make(*single)
    assert d.batch_shape == ()

    def model(value=None):
        numpyro.sample("value", make(*single), obs=value)

    draws = d.sample(key, (3, 2))
    assert draws.shape == (3, 2, *d.event_shape)
    assert np.all(d.support(draws))
    log_probs = jax.jit(lambda d, x: d.log_prob(x))(d, draws)  # `d` crosses jit as a pytree
    assert log_probs.shape == (3, 2) and log_probs.dtype == jnp.float32
    assert np.all(np.isfinite(log_probs))
    value, expected = draws[0, 0], log_probs[0, 0]
    close = {"rtol": 1e-4, "atol": 1e-4}

    def log_prob(*p):
        return make(*p).log_prob(value)

    stacked = [jnp.stack([p, p]) for p in single]
    if params:
        np.testing.assert_allclose(jax.jit(jax.vmap(log_prob))(*stacked), [expected] * 2, **close)
    if params and batched:
        batch = make(*stacked)
        assert batch.batch_shape == (2,)
        assert jax.eval_shape(lambda: batch.sample(key, (3,))).shape == draws.shape
        np.testing.assert_allclose(jax.jit(batch.log_prob)(draws), log_probs, **close)

    predicted = Predictive(model, num_samples=2)(key)["value"]
    assert predicted.shape == (2, *d.event_shape) and np.all(d.support(predicted))
    has_items = isinstance(d, ClusterLikelihood | BlockBinomial | BlockDavidson)
    with pytest.warns(UserWarning, match="one event") if has_items else nullcontext():
        pointwise = log_likelihood(model, {}, value, batch_ndims=0)["value"]
    np.testing.assert_allclose(pointwise, expected, **close)

    with jax.enable_x64():
        value = jnp.asarray(np.asarray(value).tolist())
        assert jax.eval_shape(lambda: make(*params).sample(key)).shape == d.event_shape
        both = jax.jit(jax.value_and_grad(lambda p: log_prob(*p)))
        precise, gradient = both(params)
        assert precise.dtype == jnp.float64
        np.testing.assert_allclose(precise, expected, **close)
        rng = np.random.default_rng(0)
        step = [1e-6 * p * rng.normal(size=p.shape) for p in params]
        up, down = (
            both([p + s * h for p, h in zip(params, step, strict=True)])[0] for s in (1, -1)
        )
        slope = sum(np.sum(g * h) for g, h in zip(gradient, step, strict=True))
        np.testing.assert_allclose((up - down) / 2, slope, rtol=1e-4, atol=1e-11)
