"""A column's distinct texts, stored so that random pairs of them are quick to measure.

Python's strings lie scattered in memory, and fetching one of a million takes longer than counting
its edits. So the usual texts lie side by side as bytes, which rapidfuzz reads as characters.
"""

from collections.abc import Callable, Sequence

import numpy as np
from rapidfuzz import process

#: This share of the texts would fit the packed width, so a few long ones do not widen them all.
_SHARE_THAT_FITS = 0.99
_WIDEST = 64


class PackedTexts:
    """The texts must not end in the character NUL, which NumPy takes for padding."""

    def __init__(self, texts: Sequence[str]) -> None:
        self.lengths = np.fromiter(map(len, texts), np.int32, len(texts))
        usual_length = np.quantile(self.lengths, _SHARE_THAT_FITS) if len(texts) else 0
        width = int(np.clip(np.ceil(usual_length), 1, _WIDEST))
        is_ascii = np.fromiter(map(str.isascii, texts), bool, len(texts))
        self._is_loose = ~is_ascii | (self.lengths > width)

        strings = np.array(texts, object)
        self._packed = np.where(self._is_loose, "", strings).astype(f"S{width}")
        self._loose = strings[self._is_loose]
        self._place_among_loose = np.cumsum(self._is_loose, dtype=np.int32) - 1

    def measure(
        self, scorer: Callable[..., float], first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        """A rapidfuzz score for each pair of positions."""
        return process.cpdist(self._at(first), self._at(second), scorer=scorer, dtype=np.float32)

    def measure_where(
        self,
        wanted: np.ndarray,
        scorer: Callable[..., float],
        first: np.ndarray,
        second: np.ndarray,
    ) -> np.ndarray:
        """The score of the wanted pairs, and -1 for the others."""
        scores = np.full(first.size, -1, np.float32)
        scores[wanted] = self.measure(scorer, first[wanted], second[wanted])
        return scores

    def _at(self, positions: np.ndarray) -> list[str | bytes]:
        texts = self._packed.take(positions).astype(object)
        is_loose = self._is_loose[positions]
        texts[is_loose] = self._loose[self._place_among_loose[positions[is_loose]]]
        return texts.tolist()
