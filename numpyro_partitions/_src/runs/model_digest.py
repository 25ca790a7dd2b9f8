"""A hash of what each site of a model computes, which sees closures, globals and edits.

Each variable of the model's jaxpr gets a hash from its operation and the hashes of its operands. A
site's digest therefore covers all that it is computed from, constants included, and nothing else.
Another release may compute the same density otherwise, so digests compare only within one *build*.
"""

from collections.abc import Mapping, Sequence
import platform

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
import numpy as np
import numpyro
import scipy

from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.base.types import NumpyOrJax, PyTree, Site, Values
from numpyro_partitions._src.compiling.jaxprs import CALLS, ScanLayout, called, opened
from numpyro_partitions._src.compiling.setting import source_digest
from numpyro_partitions._src.runs.fingerprints import fingerprint, without_addresses


def build_digest() -> str:
    """A hash of all that decides how a model is traced, but for the model."""
    versions = [library.__version__ for library in (jax, numpyro, np, scipy)]
    # NumPy rounds a model's constants differently with other instructions.
    instructions = np.show_config(mode="dicts").get("SIMD Extensions")
    machine = [platform.machine(), instructions, jax.default_backend()]
    return fingerprint([versions, machine, source_digest()])


def site_digests(program: Program, shapes: Mapping[str, jax.ShapeDtypeStruct]) -> dict[str, str]:
    """A hash for each sample site and each deterministic site, given the latent sites' shapes."""
    is_normalized = {}

    def contents(values: Values) -> dict[str, list[NumpyOrJax]]:
        arrays = {}
        for name, site in program.all_sites(values).items():
            if site["type"] in ("sample", "deterministic"):
                leaves = jax.tree.leaves(_content(site))
                arrays[name] = [leaf for leaf in leaves if isinstance(leaf, Array | np.ndarray)]
                is_normalized[name] = _is_normalized(site)
        return arrays

    traced, layout = jax.make_jaxpr(contents, return_shape=True)(dict(shapes))
    inputs = [fingerprint(name) for name in sorted(shapes)]  # in the order that JAX gives them
    outputs = _hash_outputs(traced, inputs)
    by_site = jax.tree.unflatten(jax.tree.structure(layout), outputs)
    return {name: _hash(sorted(by_site[name]), is_normalized[name]) for name in is_normalized}


def _content(site: Site) -> PyTree:
    if site["type"] == "deterministic":
        return site["value"]
    # A partition prior's normaliser is slow to trace, so its parameters stand in for it.
    return site_log_probs(site, normalize=False), site["fn"]


def _is_normalized(site: Site) -> bool | None:
    distribution = site.get("fn")
    unlabelled = getattr(distribution, "prior", distribution)
    return getattr(unlabelled, "normalize", None)


def _hash_outputs(function: ClosedJaxpr | Jaxpr, inputs: Sequence[str]) -> list[str]:
    """The hash of each output of a jaxpr, given that of each input."""
    jaxpr, constants = opened(function)
    known = dict(zip(jaxpr.constvars, map(fingerprint, constants), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[str]:
        return [known[v] if isinstance(v, Var) else fingerprint(v.val) for v in variables]

    for equation in jaxpr.eqns:
        outputs = _hash_equation(equation, read(equation.invars))
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _hash_equation(equation: JaxprEqn, operands: list[str]) -> list[str]:
    """Calls, branches and scans are hashed from within, so their arguments may be in any order.

    That is needed because NumPyro lists a distribution's arrays in another order in each process.
    """
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return _hash_outputs(called(equation), operands)
    if name == "cond":
        choice, *inputs = operands
        branches = [_hash_outputs(branch, inputs) for branch in params["branches"]]
        return [_hash(name, choice, options) for options in zip(*branches, strict=True)]
    if name == "scan":
        return _hash_scan(equation, operands)
    described = {key: _describe(param) for key, param in sorted(params.items())}
    return [_hash(name, described, operands, place) for place in range(len(equation.outvars))]


def _hash_scan(equation: JaxprEqn, operands: list[str]) -> list[str]:
    params = equation.params
    num_fixed, num_carried = ScanLayout.of(equation)
    fixed, varying = operands[:num_fixed], operands[num_fixed:]
    carried = [_hash("carried", place, first) for place, first in enumerate(varying[:num_carried])]
    entries = [_hash("entry", array) for array in varying[num_carried:]]
    outputs = _hash_outputs(params["jaxpr"], fixed + carried + entries)
    loop = _hash(outputs[:num_carried], params["length"], params["reverse"])
    return [_hash(loop, place < num_carried, output) for place, output in enumerate(outputs)]


def _describe(param: object) -> object:
    if isinstance(param, ClosedJaxpr | Jaxpr):
        num_inputs = len(getattr(param, "jaxpr", param).invars)
        return _hash_outputs(param, [str(place) for place in range(num_inputs)])
    if isinstance(param, tuple | list):
        return [_describe(entry) for entry in param]
    if isinstance(param, np.ndarray | Array | set | frozenset):
        return fingerprint(param)
    return None if callable(param) else without_addresses(param)  # a callback cannot be seen into


def _hash(*parts: object) -> str:
    return fingerprint(repr(parts))
