"""Solving the small linear systems that a regression meets once for each item and cluster."""

from collections.abc import Sequence

from jax import Array
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

#: Up to this dimension, elimination written out is faster than a call to LAPACK.
MAX_WRITTEN_OUT = 8


def solve_with_identity(gram: Array, vectors: Sequence[Array]) -> tuple[Array, list[Array]]:
    """log det(I + gram), and (I + gram)^-1 times each vector, for a sum of outer products."""
    d = len(gram)
    if d > MAX_WRITTEN_OUT:
        root = jnp.linalg.cholesky(jnp.eye(d) + gram)
        solutions = cho_solve((root, True), jnp.stack(vectors, axis=1))
        return 2 * jnp.log(jnp.diag(root)).sum(), list(solutions.T)

    # Write the matrix as L D L', with ones on the diagonal of L and the pivots on that of D.
    lower = [[gram[i, j] for j in range(i + 1)] for i in range(d)]
    pivots = []
    for k in range(d):
        pivots.append(1 + jnp.maximum(lower[k][k], 0.0))  # only rounding could make it less than 1
        column = {i: lower[i][k] for i in range(k + 1, d)}
        for i in column:
            lower[i][k] = column[i] / pivots[k]
            for j in range(k + 1, i + 1):
                lower[i][j] -= lower[i][k] * column[j]

    def solve(vector: Array) -> Array:
        entries = list(vector)
        for i in range(d):
            for j in range(i):
                entries[i] -= lower[i][j] * entries[j]
        for i in reversed(range(d)):
            entries[i] /= pivots[i]
            for j in range(i + 1, d):
                entries[i] -= lower[j][i] * entries[j]
        return jnp.stack(entries)

    return jnp.log(jnp.stack(pivots)).sum(), [solve(vector) for vector in vectors]
