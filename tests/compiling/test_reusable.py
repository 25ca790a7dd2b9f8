"""Code that is compiled for one function must serve another only if they differ in data alone."""

from functools import partial
import gc
import os
import zlib

import jax
from jax import lax, random
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_partitions._src.compiling import reusable, store
from numpyro_partitions._src.compiling.reusable import Reusable
from tests.compilations import compilations

X = np.array([0.5, -1.0, 2.5], np.float32)


def in_a_custom_gradient(data, x):
    function = jax.custom_vjp(lambda x: x * data)
    function.defvjp(lambda x: (x * data, None), lambda _, g: (g,))
    return function(x)


def in_a_batched_loop(data, x):
    return jax.vmap(lambda x: lax.while_loop(lambda x: x < data.max(), lambda x: x + 0.3, x))(x)


USES = {
    "plain": lambda data, x: x + data,
    "mean": lambda data, x: x * float(data.mean()),
    "jit": lambda data, x: jax.jit(lambda x: jax.jit(lambda x: x * data)(x))(x),
    "scan": lambda data, x: lax.scan(
        lambda c, y: (jax.jit(lambda c: c * data)(c) + y, c * data[0]), x, x, reverse=True
    ),
    "while": lambda data, x: lax.while_loop(lambda x: x[0] < data[1], lambda x: x + data[2], x),
    "batched while": in_a_batched_loop,
    "cond": lambda data, x: lax.cond(x[0] > 0, lambda: jax.jit(lambda: x * data)(), lambda: x),
    "custom gradient": in_a_custom_gradient,
    "key": lambda data, x: x + random.normal(KEYS[int(data[0] > 3.5)]),
}
KEYS = []


@pytest.mark.parametrize("use", USES)
def test_other_data_get_the_same_code_and_their_own_result(use):
    KEYS[:] = random.key(1), random.key(2)
    first, second = np.array([[3.1, 4.2, 1.3], [3.7, 5.9, 0.6]], np.float32)
    Reusable(lambda x: USES[use](first, x))(X)
    with compilations() as compiled:
        result = Reusable(lambda x: USES[use](second, x))(X)
    assert compiled == []
    expected = jax.jit(lambda x: USES[use](second, x))(X)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-6), result, expected)


def test_functions_of_different_forms_never_share_code():
    data, other = np.arange(3.0), np.ones(3)

    def scaled(factor):
        return lambda x: jax.jit(lambda x: x * factor)(x)

    functions = [
        lambda x: x + data,
        lambda x: x - data,
        lambda x: data - x,
        lambda x: (x + data) * data,
        lambda x: (x + data) * other,
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x * 2,
        lambda x: x * 0.5,
        lambda x: x + x[0],
        lambda x: x + x[1],
        lambda x: lax.cumsum(x),
        lambda x: lax.cumsum(x, reverse=True),
        lambda x: lax.fori_loop(0, 2, lambda _, x: x * x, x),
        lambda x: lax.fori_loop(0, 3, lambda _, x: x * x, x),
        scaled(3.3),
        scaled(4.4),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: jax.pure_callback(np.cos, x, x),
    ]
    for function in functions:
        np.testing.assert_allclose(Reusable(function)(X), jax.jit(function)(X), rtol=1e-6)


def test_an_array_that_is_changed_in_place_is_read_again():
    data = np.arange(3.0)
    earlier = Reusable(lambda x: x + data)
    earlier(X)
    data[:] = 7
    gc.collect()
    np.testing.assert_array_equal(Reusable(lambda x: x + data)(X), X + 7)


def stored(folder):
    return sorted(folder.glob("*.code"))


def test_code_on_disk_serves_other_data_and_survives_damage(cache_folder):
    def run(data):
        reusable._kept.clear()
        with compilations() as compiled:
            np.testing.assert_array_equal(
                Reusable(lambda x: jnp.sort(x * data))(X), np.sort(X * data)
            )
        return len(compiled)

    assert run(X + 1) == 1
    assert run(X + 2) == 0
    (file,) = stored(cache_folder)
    file.write_bytes(file.read_bytes()[:-9])
    assert run(X + 3) == 1
    assert run(X + 4) == 0


def test_code_from_disk_returns_arrays_and_keys_like_any_others(cache_folder):
    for _ in range(2):
        reusable._kept.clear()
        results = Reusable(lambda x, key: (x + 17, random.split(key)[0]))(X, random.key(0))
    assert stored(cache_folder)
    assert [*map(jax.typeof, results)] == [jax.typeof(X), jax.typeof(random.key(0))]


def test_code_that_holds_an_array_or_a_callback_is_not_stored(cache_folder):
    matrix = np.diag(np.array([3.0, 4.0, 5.0], np.float32))

    def solved(matrix):
        product = jax.jit(lambda x: matrix @ x)
        return Reusable(lambda x: jax.scipy.sparse.linalg.cg(product, x)[0])(X)

    np.testing.assert_allclose(solved(matrix), X / [3, 4, 5], rtol=1e-4)
    np.testing.assert_allclose(solved(2 * matrix), X / [6, 8, 10], rtol=1e-4)
    Reusable(lambda x: jax.pure_callback(np.sin, x, x))(X)
    for file in stored(cache_folder):
        content = zlib.decompress(file.read_bytes())
        assert matrix.tobytes() not in content and b"callback" not in content


def test_the_folder_stays_within_its_size_and_loses_old_files(cache_folder, monkeypatch):
    def add(power):
        before = set(stored(cache_folder))
        Reusable(lambda x: x**power + 11)(X)
        (file,) = set(stored(cache_folder)) - before
        return file

    stale = add(2)
    os.utime(stale, (0, 0))
    with_data = cache_folder / "jit_run-0123-cache"
    with_data.touch()
    oldest = add(3)
    assert not stale.exists() and not with_data.exists()
    monkeypatch.setattr(store, "MAX_BYTES", 2.5 * oldest.stat().st_size)
    later = [add(4), add(5)]
    assert stored(cache_folder) == sorted(later)


def test_a_folder_that_others_can_write_to_is_not_used(cache_folder):
    cache_folder.mkdir()
    cache_folder.chmod(0o777)
    np.testing.assert_array_equal(Reusable(lambda x: x + 13)(X), X + 13)
    assert stored(cache_folder) == []
