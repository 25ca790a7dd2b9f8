"""The model on the fitted rows and then the new ones, and the checks that it is the same model.

On the new rows alone, a model that standardises its data would use their mean in place of the
fitted one, and nothing would show that. With the rows joined, any such dependence shows as a change
to the fitted items.
"""

from typing import NamedTuple, TypeVar, cast

import jax
from jax import Array
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from numpyro_partitions._src.analysis.conditional import conditional_of
from numpyro_partitions._src.analysis.outline import outline_model
from numpyro_partitions._src.analysis.partition_use import PartitionUse, find_use
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.analysis.wrappers import innermost
from numpyro_partitions._src.base.checks import concrete, known_or_traced
from numpyro_partitions._src.base.collapsed import Collapsed
from numpyro_partitions._src.base.types import Model, NumpyOrJax, PyTree, Shape, Site, Values
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions._src.posterior.cells import read_cells, seen_cells
from numpyro_partitions._src.posterior.prediction.arguments import JoinedArguments
from numpyro_partitions._src.posterior.prediction.fitted import Fitted, given_others
from numpyro_partitions._src.priors.crp import CRP

Cells = TypeVar("Cells", bound=NumpyOrJax)

#: The fitted items' numbers may change by this share of their size, through rounding.
_ROUNDING = 1e-4
#: What a model raises when its arrays do not fit each other.
_MODEL_ERRORS = (ValueError, TypeError, IndexError, KeyError, AssertionError)
_CURE = (
    "The model must take all its data as arguments, and get its sizes from them, as in "
    "`CRP(len(y), ...)`."
)


class Joined(NamedTuple):
    """The joined program. Its methods take one draw of the fitted run."""

    fitted: Fitted
    program: Program
    use: PartitionUse

    @property
    def num_new(self) -> int:
        return self.use.num_items - self.fitted.num_items

    def sites(self, draw: Values, new_labels: Array | int = 0) -> dict[str, Site]:
        return self.program.trace(draw | {self.use.site: self._labels(draw, new_labels)})

    def _labels(self, draw: Values, new_labels: Array | int = 0) -> Array:
        labels = draw[self.use.site]
        return jnp.concatenate([labels, jnp.full(self.num_new, new_labels, labels.dtype)])

    def table(self, draw: Values) -> Array | None:
        """`[items, slots]`: the log likelihood from sites such as `mu[z]`, if there are any."""
        program = given_others(self.program, draw, self.use.site)
        return conditional_of(self.use, program, self._labels(draw)).slot_log_probs

    def new_cells(self, name: str, cells: Cells) -> Cells:
        """Of an array shaped like the joined data of a site, the part that is new."""
        pairs = zip(self.fitted.shapes[name], cells.shape, strict=True)
        index = tuple(slice(None if old == now else old, None) for old, now in pairs)
        return cast(Cells, cells[index])


def with_fitted_prior(joined_site: Site, fitted_site: Site) -> tuple[Collapsed, Array]:
    """A collapsed site's likelihood under the fitted parameters, and its rows for all items."""
    likelihood = joined_site["fn"]._with_parameters_of(fitted_site["fn"])
    return likelihood, _rows(likelihood, joined_site)


def _rows(likelihood: Collapsed, site: Site) -> Array:
    prepared, data = likelihood._prepared(site["value"])
    return prepared._rows(data)


class _Refusal(ValueError):
    """An error of ours, which needs no more words, unlike one from inside the model."""


def join(fitted: Fitted, arguments: JoinedArguments) -> Joined:
    """The joined program, or an error that says why the model cannot take the new rows."""
    errors = []
    # `y.mean()` is NaN if a new response is missing, unless that is masked.
    for masks_nan in (False, True):
        program = arguments.program(masks_nan)
        num_added = arguments.added.get(fitted.num_items, 0)
        model = _WithNewItems(program.model, fitted, num_added)
        try:
            return _checked(fitted, program._replace(model=model))
        except _MODEL_ERRORS as error:
            errors.append(error)
        has_nan = any(map(_holds_nan, jax.tree.leaves((program.args, program.kwargs))))
        if not has_nan:
            break
    first = errors[0]
    if isinstance(first, _Refusal):
        raise ValueError(str(first)) from None
    raise ValueError(
        "The model fails when the new rows are appended to the fitted ones, with this "
        f"{type(first).__name__}:\n\n{first}\n\nIf the new rows are not at fault: {_CURE}"
    ) from first


def _holds_nan(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and bool(np.isnan(value).any())


def _checked(fitted: Fitted, program: Program) -> Joined:
    site = fitted.use.site
    outline = outline_model(program)
    shapes = {name: x.shape for name, x in outline.shapes.items()}
    fitted_shapes = {name: x.shape for name, x in fitted.outline.shapes.items()}
    for name in sorted(shapes.keys() | fitted_shapes.keys()):
        if name != site and shapes.get(name) != fitted_shapes.get(name):
            raise _Refusal(
                f"The latent site '{name}' grows with the new rows, and the draws hold no value "
                "for them. Give it a size that does not depend on the data, or fit the model "
                "with the new rows in it."
            )
    use = find_use(program, outline, site)
    children = {name for name in outline.dependents([site]) if name != site}
    has_same_sites = children == {*use.by_cluster, *use.by_item} == set(fitted.shapes)
    if use.obstacle or not has_same_sites or use.num_slots != fitted.use.num_slots:
        raise _Refusal(
            "With the new rows, the model has other sites or slots than it was fitted with. Make "
            "those the same whatever the data are."
        )
    joined = Joined(fitted, program, use)
    _check_fitted_items(joined)
    return joined


def _check_fitted_items(joined: Joined) -> None:
    """Raise unless the new rows leave all that the model says of the fitted items as it was."""
    fitted = joined.fitted
    without_new_rows = Joined(fitted, fitted.program, fitted.use)

    def data_before_and_after(draw: Values) -> dict[str, tuple[Array, Array]]:
        fitted_sites, sites = fitted.program.trace(draw), joined.sites(draw)
        if all(np.shape(sites[name]["value"]) == shape for name, shape in fitted.shapes.items()):
            raise _Refusal(f"The new rows reach no site that depends on the partition. {_CURE}")
        pairs = {}
        for name in fitted.use.by_cluster:
            _, rows = with_fitted_prior(sites[name], fitted_sites[name])
            pairs[name] = _rows(fitted_sites[name]["fn"], fitted_sites[name]), rows
        for name in fitted.use.by_item:
            pairs[name] = _seen_data(fitted_sites[name]), _seen_data(sites[name])
        return pairs

    def evaluate(draw: Values) -> PyTree:
        return data_before_and_after(draw), without_new_rows.table(draw), joined.table(draw)

    results = Reusable(evaluate, runs_once=True)(fitted.example)
    data, table_before, table_after = jax.device_get(results)
    for name, (before, after) in data.items():
        spread = np.ptp(np.atleast_1d(before), axis=0)
        if not _starts_with(after, before, unit=spread):
            raise _changed(f"data of '{name}'")
    if table_before is not None and not _starts_with(table_after, table_before, unit=1.0):
        raise _changed(f"density of {list(fitted.use.by_item)}")


def _changed(what: str) -> _Refusal:
    return _Refusal(
        f"Appending the new rows changes the {what} for the fitted ones. Either the model computes "
        "something from all its rows, such as `y.mean()` or the number of categories, or new rows "
        "fall into fitted groups. Compute such numbers outside the model and pass them in, and "
        "give new groups names of their own."
    )


def _seen_data(site: Site) -> Array:
    is_seen = seen_cells(site["fn"], site["value"])
    return jnp.where(is_seen, jnp.asarray(read_cells(site["fn"], site["value"]), float), 0.0)


def _starts_with(after: np.ndarray, before: np.ndarray, unit: np.ndarray | float) -> bool:
    """Whether `before` is the start of `after`, but for changes that are tiny beside `unit`."""
    if not _grew_on_one_axis(before.shape, after.shape):
        return False
    start = after[tuple(slice(length) for length in before.shape)]
    return np.allclose(start, before, _ROUNDING, _ROUNDING * unit, equal_nan=True)


def _grew_on_one_axis(before: Shape, after: Shape) -> bool:
    """True too if it did not grow at all."""
    if len(before) != len(after):
        return False
    changes = np.subtract(after, before)
    return bool(np.count_nonzero(changes) <= 1 and np.all(changes >= 0))


class _WithNewItems(Messenger):
    """The model, with a label for each new item, and with NaN read as missing at every site."""

    def __init__(self, model: Model, fitted: Fitted, num_added: int) -> None:
        super().__init__(model)
        self._use = fitted.use
        self._num_added = num_added

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample":
            return
        if msg["name"] == self._use.site:
            msg["fn"] = self._stand_in(msg["fn"])
        elif msg["is_observed"]:
            _skip_nan(msg)

    def _stand_in(self, prior: Distribution) -> Distribution:
        """A prior with the right support. It is never scored, as the fitted one seats new items."""
        (num_items,) = prior.event_shape
        if num_items == self._use.num_items:  # the model has the number written in
            num_items += self._num_added
        if num_items <= self._use.num_items:
            raise _Refusal(
                f"The new rows add no item to '{self._use.site}'. {_CURE} If items are groups of "
                "rows, give the new groups names or numbers that no fitted group has."
            )
        stand_in = CRP(num_items, 1.0)
        return stand_in.labelled(prior.support.num_labels) if self._use.num_slots else stand_in


def _skip_nan(site: Site) -> None:
    """Mask the NaN in the data of one of NumPyro's distributions. Others have their own ways."""
    distribution, inner = site["fn"], innermost(site["fn"])
    if site["infer"].get("is_auxiliary") or not type(inner).__module__.startswith("numpyro."):
        return
    value = known_or_traced(site["value"])
    is_known = isinstance(value, np.ndarray)
    if value.dtype.kind != "f" or (is_known and not np.isnan(value).any()):
        return

    is_seen = seen_cells(distribution, value)
    event_axes = tuple(range(-inner.event_dim, 0))
    has_data = is_seen.any(event_axes)
    is_partial = concrete(has_data & ~is_seen.all(event_axes))
    if is_partial is not None and is_partial.any():
        raise _Refusal(
            f"A row of '{site['name']}' is missing in part, which {type(inner).__name__} cannot "
            "skip. Give all of the row, or none of it."
        )
    if inner.support.is_discrete:  # NaN has made the codes floats, which cannot be indices
        value = jnp.where(value == jnp.floor(value), value, -1).astype(int)
    site["fn"] = inner.mask(has_data).to_event(distribution.event_dim - inner.event_dim)
    site["value"] = value
