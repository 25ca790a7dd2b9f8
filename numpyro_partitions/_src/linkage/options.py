"""What the user asks for. This imports nothing heavy, so that `--help` answers at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path

MODELS = ("pairs", "distortion")
PRIORS = ("escd", "escnb", "dp", "py")
DEFAULT_MODEL, DEFAULT_PRIOR = "pairs", "escd"
DEFAULT_CHAINS = 2
DEFAULT_REVIEW_SIZE = 50
DEFAULT_MAX_SOURCES = 3
DECIMALS = 3  # of the probabilities in the tables that are written
MIN_SAMPLES = 10  # R-hat cuts each chain in two, and needs several draws in each half
MIN_DISTORTION_BOUND = 0.02

#: A kind of column, or a function from two cells' texts to a similarity from 0 to 1.
ComparisonChoice = str | Callable[[str, str], float]


@dataclass(frozen=True)
class Roles:
    """What the columns are for. Those that are not named here are compared as their cells suit."""

    ignore: Sequence[str] = ()
    block: Sequence[str] = ()  # the blocking columns
    truth: str | None = None
    source: str | None = None
    one_per_file: bool = False
    comparisons: Mapping[str, ComparisonChoice] = field(default_factory=dict)
    missing: Sequence[str] = ()


@dataclass(frozen=True)
class Reading:
    """The options of `read_table` that settle an ambiguous file."""

    encoding: str | None = None
    separator: str | None = None
    sheet: str | int | None = None
    header: int | bool | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Settings:
    """The model, and how to sample it. None leaves a choice to the model."""

    model: str = DEFAULT_MODEL
    prior: str = DEFAULT_PRIOR
    max_distortion: float | None = None
    max_sources: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    num_chains: int = DEFAULT_CHAINS
    seed: int = 0
    checkpoint: Path | None = None

    def __post_init__(self) -> None:
        _check_choice("model", self.model, MODELS)
        _check_choice("prior", self.prior, PRIORS)
        check_at_least("The number of chains", self.num_chains, 1)
        check_at_least("The seed", self.seed, 0)
        if self.num_warmup is not None:
            check_at_least("The number of warm-up draws", self.num_warmup, 0)
        if self.num_samples is not None:
            check_at_least("The number of samples", self.num_samples, MIN_SAMPLES)
        self._check_distortion_options()

    def _check_distortion_options(self) -> None:
        bound, sources = self.max_distortion, self.max_sources
        if self.model != "distortion" and (bound is not None or sources is not None):
            raise ValueError(
                "Limits on distortion and on a typo's sources belong to the model 'distortion'. "
                "Choose it with the `model` option, or leave the limits out."
            )
        if sources is not None:
            check_at_least("The limit on a typo's sources", sources, 1)
        if bound is not None and not MIN_DISTORTION_BOUND <= bound <= 1:
            raise ValueError(
                f"The limit on distortion must be from {MIN_DISTORTION_BOUND} to 1, not {bound}."
            )


def _check_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"There is no {name} {value!r}. Choose one of {', '.join(choices)}.")


def check_at_least(subject: str, value: object, minimum: int) -> None:
    """Raise unless `value` is an integer >= `minimum`. The message suits flags and arguments."""
    if not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{subject} must be a whole number of at least {minimum}, not {value!r}.")
