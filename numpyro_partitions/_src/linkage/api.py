"""`resolve`: from tables to a `Resolution`, by either model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from numpyro_partitions._src.base.types import FilePath
from numpyro_partitions._src.linkage import options
from numpyro_partitions._src.linkage.clock import Clock
from numpyro_partitions._src.linkage.command.outputs import check_writable
from numpyro_partitions._src.linkage.comparing.columns import read_columns
from numpyro_partitions._src.linkage.data.known_pairs import Known, Pairs
from numpyro_partitions._src.linkage.data.problem import ColumnUse, Problem, read_problem
from numpyro_partitions._src.linkage.data.stacking import Table, as_list, paths_among
from numpyro_partitions._src.linkage.distortion.fit import (
    DistortionFit,
    fit_distortion,
    read_fields,
)
from numpyro_partitions._src.linkage.engines import resources
from numpyro_partitions._src.linkage.engines.cluster import Scheduler, open_engine
from numpyro_partitions._src.linkage.engines.local import Engine
from numpyro_partitions._src.linkage.fit import PairFit
from numpyro_partitions._src.linkage.options import ComparisonChoice, Reading, Roles, Settings
from numpyro_partitions._src.linkage.pipeline import Pipeline
from numpyro_partitions._src.linkage.rules import LinkRules
from numpyro_partitions._src.linkage.summary import wording
from numpyro_partitions._src.linkage.summary.resolution import Resolution
from numpyro_partitions._src.tables.columns import as_text
from numpyro_partitions._src.tables.writing import check_outputs


def resolve(
    tables: Table | Sequence[Table],
    *,
    ignore: str | Iterable[str] = (),
    missing: str | Iterable[str] = (),
    comparisons: Mapping[str, ComparisonChoice] | None = None,
    truth: str | None = None,
    source: str | None = None,
    one_per_file: bool = False,
    block: str | Iterable[str] = (),
    matches: Pairs | None = None,
    non_matches: Pairs | None = None,
    answers: Table | Sequence[Table] | None = None,
    start: Table | None = None,
    model: str = options.DEFAULT_MODEL,
    prior: str = options.DEFAULT_PRIOR,
    max_distortion: float | None = None,
    max_sources: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int = options.DEFAULT_CHAINS,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    scheduler: "Scheduler | None" = None,
    progress: bool = False,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | int | None = None,
    header: int | bool | None = None,
) -> Resolution:
    """Find the records that describe the same entity, with a probability for every link.

    No labels, comparisons or blocking rules are needed. Nothing is written but a `checkpoint`, and
    nothing is printed unless `progress` is set.

    :param tables: a path, a pandas or Polars frame, or a list of either. Columns are matched by
        name, whatever its case, spaces, hyphens and underscores.
    :param ignore: columns not to compare.
    :param missing: texts that mean an empty cell.
    :param comparisons: for any column, how to compare it: ``"name"``, ``"text"``, ``"date"``,
        ``"code"``, ``"number"``, ``"category"``, or a function from two cells' texts to a
        similarity from 0 to 1. By default the column's cells decide.
    :param truth: a column of true entities, used only for `scores`.
    :param source: a column; an entity has at most one record from each of its values.
    :param one_per_file: no table has duplicates of its own.
    :param block: blocking columns, on which an entity's records agree, where they have a value.
    :param matches: pairs known to be one entity: positions from 0, as in ``[(0, 7)]``, or a path or
        frame whose columns `first` and `second` hold row numbers from 1.
    :param non_matches: pairs known to be different entities, in the same form.
    :param answers: one or more tables from :meth:`Resolution.review`, with `match` filled in.
    :param start: an earlier :attr:`Resolution.table` or its path, to start the chains from; or an
        earlier `checkpoint`, to resolve only the records that are new or near a change. Either way,
        entities keep their numbers.
    :param model: ``"pairs"``, which weighs the evidence on pairs of records, or ``"distortion"``,
        the model of Betancourt, Zanella and Steorts (2020), in which records are miscopies.
    :param prior: the prior on the partition: ``"escd"`` or ``"escnb"`` (see `ESCD` and `ESCNB`),
        ``"dp"`` (Dirichlet process) or ``"py"`` (Pitman-Yor process).
    :param max_distortion: in the distortion model, a bound from 0.02 to 1 on each column's
        probability of error.
    :param max_sources: in the distortion model, how many other strings a string may be a
        misspelling of; 3 by default.
    :param num_warmup: draws to discard from each chain.
    :param num_samples: draws to keep from each chain. The defaults depend on the table's size.
    :param num_chains: independent chains, whose agreement is checked.
    :param seed: the same seed gives the same result.
    :param checkpoint: a file to save the run to, and to resume it from if it exists.
    :param scheduler: a Dask client, or the address of a scheduler, whose workers share the work.
        The result is the same without one.
    :param progress: print how each column is read, and show a progress bar.
    :param encoding: this, `separator`, `sheet` and `header` settle an ambiguous file, as in
        :func:`~numpyro_partitions.data.read_table`.
    """
    settings = Settings(
        model=model,
        prior=prior,
        max_distortion=max_distortion,
        max_sources=max_sources,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        seed=seed,
        checkpoint=None if checkpoint is None else Path(checkpoint).expanduser(),
    )
    roles = Roles(
        ignore=_as_texts(ignore),
        block=_as_texts(block),
        truth=truth,
        source=source,
        one_per_file=one_per_file,
        comparisons=comparisons or {},
        missing=_as_texts(missing),
    )
    tables = as_list(tables)
    known = Known(matches, non_matches, as_list(answers), start)
    if settings.checkpoint:
        inputs = paths_among([*tables, matches, non_matches, *known.answers, start])
        check_outputs([settings.checkpoint], inputs)
        check_writable(settings.checkpoint)
    show, reading = print if progress else None, Reading(encoding, separator, sheet, header)
    with open_engine(scheduler, settings) as engine:
        clock = Clock(show)
        with clock.timing("reading"):
            problem = read_problem(tables, reading, roles, known)
        return solve(problem, settings, engine, clock, show=show, progress_bar=progress)


def _as_texts(values: str | Iterable[str]) -> list[str]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [as_text(value) for value in (values if several else [values])]


def solve(
    problem: Problem,
    settings: Settings,
    engine: Engine,
    clock: Clock,
    *,
    show: Callable[[str], None] | None,
    progress_bar: bool,
) -> Resolution:
    """Finish the checks, `show` how the columns are read, and only then do the long work."""
    _check_rules(problem)
    fit: Callable[[], PairFit | DistortionFit]
    codes: dict[str, np.ndarray] = {}
    if settings.model == "distortion":
        if problem.earlier_run:
            raise ValueError("The distortion model starts from an earlier --out, not a checkpoint.")
        records, compared = read_fields(problem)
        fit = partial(fit_distortion, records, problem, settings, progress_bar)
    else:
        resources.check_memory(len(problem.table), engine)
        if settings.checkpoint:
            resources.check_room_for_checkpoint(settings.checkpoint, len(problem.table))
        with clock.timing("coding"):
            roles = problem.roles
            columns = read_columns(problem.compared, roles.comparisons, roles.missing)
            fit = Pipeline(columns, problem, settings, engine, clock, progress_bar).run
        compared = [ColumnUse(column.name, column.kind, tuple(column.notes)) for column in columns]
        codes = {column.name: column.codes for column in columns if column.kind != "unused"}
    use_of = problem.set_aside | {use.column: use for use in compared}
    uses = [use_of[name] for name in problem.table]
    if show:
        show(wording.describe_input(problem, uses))
        if settings.checkpoint and settings.checkpoint.exists():
            show(f"Resuming from {settings.checkpoint}.")
        show(
            f"Comparing the records and sampling {wording.counted(settings.num_chains, 'chain')}..."
        )
    fitted = fit()
    with clock.timing("summarising"):
        return Resolution(problem, uses, codes, fitted)


def _check_rules(problem: Problem) -> None:
    """The model would refuse contradictory pairs too, but only after the records are compared."""
    if "matches" in problem.rules or "non_matches" in problem.rules:
        LinkRules(np.arange(len(problem.table)), **problem.rules)
