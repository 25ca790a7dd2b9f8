"""Following the labels through a jaxpr, to find the equations that may misuse them.

Nothing is computed here. Each variable gets a `Role`, and each equation that indexes by a label, or
combines the labels with other numbers, gets a `Watch`. `label_trials.py` then runs the result.
"""

from collections.abc import Sequence
import enum
from typing import NamedTuple

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
import jax.numpy as jnp

from numpyro_partitions._src.analysis.graph import shape_of
from numpyro_partitions._src.analysis.indexing import Index, indices_of
from numpyro_partitions._src.analysis.slicing_rules import ELEMENTWISE
from numpyro_partitions._src.compiling.jaxprs import CALLS, ScanLayout, called

_REARRANGING = frozenset(
    """broadcast_in_dim concatenate dynamic_slice gather pad reshape rev slice split squeeze stack
    tile transpose unstack""".split()  # noqa: SIM905
)
#: Operations that give a cluster the same number whatever its label, as a segment sum does.
_BY_CLUSTER = frozenset({"scatter", "scatter-add", "scatter-max", "scatter-min", "sort"})


class Role(enum.Flag):
    """How a variable depends on the labels."""

    FREE = 0
    #: It depends on them in some way.
    DEPENDS = enum.auto()
    #: It holds the labels' own values, as `z[group]` and `2 * z` do and cluster sizes do not.
    HOLDS_LABELS = enum.auto()
    #: It comes from a grand total or a running sum, so renaming clusters may change it harmlessly.
    UNSTABLE = enum.auto()


class Watch(NamedTuple):
    """Something to record at one equation."""

    row: int  # of the record
    lookup: Index | None  # to count where this index is too large, or None for the output's range
    by_label: bool  # whether the index holds labels, and not numbers that are computed from them


class Step(NamedTuple):
    equation: JaxprEqn
    watches: list[Watch]
    inner: list["Routine"]  # what it calls: a function, branches, or a loop's test and body
    #: Whether to sum absolute values. A sum of centred data would leave only rounding errors to
    #: compare, and dropping the signs treats all labels alike.
    drops_signs: bool = False


class Routine(NamedTuple):
    """A jaxpr with its watches."""

    closed: ClosedJaxpr
    steps: list[Step]
    output_roles: list[Role]


class Watcher:
    """Places watches in jaxprs, and numbers them.

    :param ranges: whether to watch where labels meet other numbers, as well as where they index.
    """

    def __init__(self, ranges: bool) -> None:
        self._ranges = ranges
        self.watches: list[Watch] = []

    def follow(self, closed: ClosedJaxpr, input_roles: Sequence[Role]) -> Routine:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, input_roles, strict=True))

        def roles_of(variables: Sequence[Var | Literal]) -> list[Role]:
            return [known.get(v, Role.FREE) if isinstance(v, Var) else Role.FREE for v in variables]

        steps = []
        for equation in jaxpr.eqns:
            roles = roles_of(equation.invars)
            inner = self._follow_inside(equation, roles)
            if inner:
                steps.append(Step(equation, [], inner))
                output_roles = _roles_from_inside(equation, roles, inner)
            else:
                drops_signs = self._ranges and any(roles) and _adds_real_numbers(equation)
                steps.append(Step(equation, self._watch(equation, roles), [], drops_signs))
                output_roles = _output_roles(equation, roles)
            known.update(zip(equation.outvars, output_roles, strict=True))
        return Routine(closed, steps, roles_of(jaxpr.outvars))

    def _follow_inside(self, equation: JaxprEqn, roles: list[Role]) -> list[Routine]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            function = called(equation)
            closed = function if isinstance(function, ClosedJaxpr) else ClosedJaxpr(function, ())
            return [self.follow(closed, roles)]
        if name == "cond":
            return [self.follow(branch, roles[1:]) for branch in params["branches"]]
        if name == "scan":
            num_fixed, num_carried = ScanLayout.of(equation)
            carried = slice(num_fixed, num_fixed + num_carried)
            return [self._follow_loop(params["jaxpr"], roles, carried)]
        if name == "while":
            for_test, for_body = roles[: params["cond_nconsts"]], roles[params["cond_nconsts"] :]
            carried = slice(params["body_nconsts"], len(for_body))
            body = self._follow_loop(params["body_jaxpr"], for_body, carried)
            return [self.follow(params["cond_jaxpr"], for_test + body.output_roles), body]
        return []

    def _follow_loop(self, body: ClosedJaxpr, roles: list[Role], carried: slice) -> Routine:
        """Follow a loop's body again and again, until what it carries gains no new role."""
        roles = list(roles)
        num_earlier = len(self.watches)
        while True:
            routine = self.follow(body, roles)
            pairs = zip(roles[carried], routine.output_roles, strict=False)  # the carry is first
            merged = [before | after for before, after in pairs]
            if merged == roles[carried]:
                return routine
            roles[carried] = merged
            del self.watches[num_earlier:]

    def _watch(self, equation: JaxprEqn, roles: list[Role]) -> list[Watch]:
        wanted: list[tuple[Index | None, bool]] = []
        for index in indices_of(equation):
            by_label = Role.HOLDS_LABELS in roles[index.operand]
            if by_label or _looks_up_numbers(equation, roles):
                wanted.append((index, by_label))
        if self._ranges and _meets_other_numbers(equation, roles):
            wanted.append((None, False))
        watches = [Watch(row, *what) for row, what in enumerate(wanted, len(self.watches))]
        self.watches += watches
        return watches


def _roles_from_inside(equation: JaxprEqn, roles: list[Role], inner: list[Routine]) -> list[Role]:
    name = equation.primitive.name
    if name == "cond":
        of_choice = roles[0] & ~Role.HOLDS_LABELS
        by_output = zip(*(branch.output_roles for branch in inner), strict=True)
        return [_union(of_branches) | of_choice for of_branches in by_output]
    if name == "while":
        test, body = inner
        return [role | test.output_roles[0] for role in body.output_roles]
    return inner[0].output_roles


def _output_roles(equation: JaxprEqn, roles: list[Role]) -> list[Role]:
    name = equation.primitive.name
    common = _union(roles) & ~Role.HOLDS_LABELS
    if not common or not equation.outvars:
        return [Role.FREE] * len(equation.outvars)
    if not _is_stable(equation):
        common |= Role.UNSTABLE
    if name == "sort":  # each operand is reordered, and becomes one output
        return [common | role for role in roles]
    passed_on = _union(_sources(equation, roles)) & Role.HOLDS_LABELS
    return [common | passed_on] * len(equation.outvars)


def _is_stable(equation: JaxprEqn) -> bool:
    """Whether renaming the clusters leaves an operation's rounding errors as they are."""
    name = equation.primitive.name
    if name in ("reduce_sum", "dot_general"):
        # A sum for each cluster, as in `one_hot(z, K).T @ y`, is stable. A grand total is not.
        (output,) = equation.outvars
        return bool(shape_of(output)) or not _is(output, jnp.floating)
    return name in ELEMENTWISE or name in _REARRANGING or name in _BY_CLUSTER


def _sources(equation: JaxprEqn, roles: list[Role]) -> list[Role]:
    """The roles of the operands whose values, and not only positions, reach the output."""
    name, output = equation.primitive.name, equation.outvars[0]
    if _is(output, jnp.bool_) or name in ("argmax", "argmin"):
        return []
    if name in ("gather", "dynamic_slice"):
        # A fixed table of integers translates the labels, as in `mu[kind[z]]`.
        translates = not roles[0] and _is(output, jnp.integer)
        return roles if translates else roles[:1]
    if name.startswith("scatter"):
        array, _, updates = roles
        return [array, updates]
    if name == "dynamic_update_slice":
        return roles[:2]
    if name == "select_n":
        return roles[1:]
    return roles


def _adds_real_numbers(equation: JaxprEqn) -> bool:
    is_sum = equation.primitive.name in ("reduce_sum", "dot_general", "scatter-add")
    return is_sum and _is(equation.outvars[0], jnp.floating)


def _looks_up_numbers(equation: JaxprEqn, roles: list[Role]) -> bool:
    """Whether real numbers that ignore the labels are indexed by anything that does not."""
    if equation.primitive.name != "gather":
        return False
    of_array, of_indices = roles
    return bool(of_indices) and not of_array and _is(equation.invars[0], jnp.floating)


def _meets_other_numbers(equation: JaxprEqn, roles: list[Role]) -> bool:
    """Whether an exact function of the labels is combined with real numbers that ignore them."""
    name, role = equation.primitive.name, _union(roles)
    if not role or Role.UNSTABLE in role:
        return False
    if name not in ELEMENTWISE and name not in ("gather", "dynamic_slice", "dot_general"):
        return False
    free = [operand for operand, own in zip(equation.invars, roles, strict=True) if not own]
    has_free_numbers = any(_is(operand, jnp.floating) for operand in free)
    return has_free_numbers and _is(equation.outvars[0], jnp.floating)


def _union(roles: Sequence[Role]) -> Role:
    union = Role.FREE
    for role in roles:
        union |= role
    return union


def _is(variable: Var | Literal, kind: type) -> bool:
    return jnp.issubdtype(variable.aval.dtype, kind)  # type: ignore[attr-defined]
