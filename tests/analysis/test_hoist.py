import jax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.analysis.hoist import hoist

TABLE = np.random.default_rng(0).normal(size=(4, 4))


def test_hoisting_keeps_the_value_and_leaves_only_what_varies():
    def function(x):
        return {"y": jnp.sort(TABLE, axis=0) @ jnp.sin(x), "fixed": jnp.sort(TABLE[0])}

    hoisted = hoist(function, jnp.zeros(4))
    jax.tree.map(np.testing.assert_allclose, hoisted(TABLE[1]), function(TABLE[1]))
    assert "sort" in str(jax.make_jaxpr(function)(TABLE[1]))
    assert "sort" not in str(jax.make_jaxpr(hoisted)(TABLE[1]))
