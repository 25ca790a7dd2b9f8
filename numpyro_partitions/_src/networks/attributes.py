"""The attributes of a sample of networks, as the terms ask for them."""

from collections.abc import Hashable
from functools import cached_property
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.networks.matrices import as_square
from numpyro_partitions._src.tables.categories import merge_spellings
from numpyro_partitions._src.tables.meanings import plain_name

_LIKELY_MISSING = {"na", "n/a", "#n/a", "nan", "null", "<na>", "?"}


class Attributed:
    """The part of `Networks` that holds and checks their attributes."""

    names: list[Hashable]
    nodes: list[list[Hashable]]
    sizes: np.ndarray
    directed: bool
    modes: list[np.ndarray] | None = None
    attributes: list[dict[str, np.ndarray]]

    def node_values(self, attribute: str, mode: int | None = None) -> list[np.ndarray]:
        """One vector per network, none of whose values is missing.

        Texts that differ only in case, spacing or a final stop get one spelling, with a warning.

        :param mode: 1 or 2 gives only the nodes of that mode.
        """
        vectors = []
        for index, nodes in enumerate(self.nodes):
            values = self._attribute(index, attribute)
            if values.ndim == 2:
                raise self._error(index, f"has {attribute!r} per pair, not per node; use `edgecov`")
            values = np.broadcast_to(values, len(nodes))
            is_wanted = self._is_of_mode(index, mode)
            if (missing := pd.isna(values) & is_wanted).any():
                cure = "leave the network out"
                if self.modes is not None and mode is None:
                    cure = "give the term `mode=1` or `mode=2` if only one mode has it"
                raise self._error(
                    index,
                    f"lacks {attribute!r} for node {nodes[missing.argmax()]!r}. Fill it in, or "
                    f"{cure}",
                )
            vectors.append(values[is_wanted])
        spellings = self._spellings(attribute, [own for own in vectors if own.dtype == object])
        if all(text == spelling for text, spelling in spellings.items()):
            return vectors
        return [np.array([spellings.get(cell, cell) for cell in own], object) for own in vectors]

    def _is_of_mode(self, index: int, mode: int | None) -> np.ndarray:
        if mode is None:
            return np.ones(self.sizes[index], bool)
        if mode not in (1, 2):
            raise ValueError(f"`mode` must be 1 or 2, not {mode!r}.")
        if self.modes is None:
            raise self._error(index, "has one mode. Drop `mode`, or read it with `two_mode`")
        return self.modes[index] == mode

    def pair_values(self, attribute: str) -> list[np.ndarray]:
        """One matrix of finite numbers per network, symmetric if the networks are undirected."""
        matrices = []
        for index, size in enumerate(self.sizes):
            values = self._attribute(index, attribute)
            if values.ndim != 2 or values.dtype.kind not in "biuf":
                raise self._error(index, f"needs a {size} by {size} numeric matrix {attribute!r}")
            values = np.where(np.eye(size, dtype=bool), 0.0, values)
            if self.modes is not None:
                values = np.where(self.modes[index][:, None] == self.modes[index], 0.0, values)
            if not np.isfinite(values).all():
                raise self._error(index, f"has missing or infinite {attribute!r}. Fill it in")
            if not self.directed and not np.allclose(values, values.T, rtol=1e-9, atol=0):
                raise self._error(index, f"is undirected, so {attribute!r} must be symmetric")
            matrices.append(values if self.directed else np.triu(values) + np.triu(values).T)
        return matrices

    def covariate(self, attribute: str) -> np.ndarray:
        """One value per network: a scalar attribute, one that its nodes share, or ``"size"``."""
        if attribute == "size" and not any("size" in own for own in self.attributes):
            return self.sizes
        vectors = self.node_values(attribute)
        for index, values in enumerate(vectors):
            if np.any(values != values[0]):
                raise self._error(
                    index, f"has nodes that differ in {attribute!r}; one value is needed for all"
                )
        return pd.Series([values[0] for values in vectors]).to_numpy()

    def _error(self, index: int, problem: str) -> ValueError:
        return ValueError(f"Network {self.names[index]!r} {problem}.")

    def _attribute(self, index: int, attribute: str) -> np.ndarray:
        own = self.attributes[index]
        if attribute in own:
            return own[attribute]
        alike = [key for key in own if plain_name(key) == plain_name(attribute)]
        if len(alike) != 1:
            raise self._error(index, f"has no attribute {attribute!r}; it has {list(own)}")
        return own[alike[0]]

    def _shaped(self, index: int, attribute: str, value: object) -> np.ndarray:
        size = self.sizes[index]
        values = np.array(value)
        if values.dtype.kind in "US":  # NumPy would spell a NaN among texts as "nan"
            values = np.array(value, dtype=object)
        if self.modes is not None and values.shape == tuple(np.bincount(self.modes[index])[1:]):
            values = as_square(values, self.modes[index])
        if values.shape not in [(), (size,), (size, size)]:
            raise self._error(
                index,
                f"has {size} nodes, but {attribute!r} has shape {values.shape}. Give one value "
                "per node, one per pair, or one in all",
            )
        return values

    @cached_property
    def _categories(self) -> dict[str, dict[str, str]]:
        """For each attribute that a term has used, the spelling of each of its texts."""
        return {}

    def _spellings(self, attribute: str, vectors: list[np.ndarray]) -> dict[str, str]:
        """Each text in the commonest of its spellings. The warnings are given once."""
        texts = [cell for values in vectors for cell in values if isinstance(cell, str)]
        known = self._categories.get(attribute, {})
        if known.keys() >= set(texts):
            return known
        merged = merge_spellings(texts, f"the attribute {attribute!r}")
        for text in sorted(set(merged)):
            if text.strip().casefold() in _LIKELY_MISSING:
                warnings.warn(
                    f"In the attribute {attribute!r}, {text!r} is taken as a category like any "
                    "other. If it marks a missing value, fill it in.",
                    stacklevel=3,
                )
        self._categories[attribute] = dict(zip(texts, merged, strict=True))
        return self._categories[attribute]
