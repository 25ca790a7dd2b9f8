"""The tags in a node's comments, and the event that they mark.

Programs write tags as `[&&NHX:S=human:D=Y]`, as `[&rate=0.1,range={1,2}]` or with spaces between
them, and each has its own tag for a duplication.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
import re
from typing import TypeAlias

#: Each tag's value, by its key as written.
Tags: TypeAlias = dict[str, str]

_NHX = re.compile(r"\[\s*&*\s*NHX", re.IGNORECASE)
_NHX_SEPARATOR = re.compile(r":|[,;\s](?=\w++=)")
_PAIR = re.compile(
    r"""(?<![^\s,;:&\[])([^\s,;:&\[=]++)\s*+=\s*+("[^"]*+"|\{[^{}]*+\}|[^\s,;:\]]*+)"""
)
_BARE_MARK = re.compile(r"\[[\s&]*+(D|(?i:dup)\w*+)\s*+\]")

# Keys and values are compared in lower case and without underscores.
_ANSWERS = dict.fromkeys(["y", "t", "yes", "true", "1"], True)
_ANSWERS |= dict.fromkeys(["n", "f", "no", "false", "0"], False)
#: Keys whose value is yes or no. `DD` is a dubious duplication, in Ensembl and TreeBeST.
_FLAG_KEYS = {"d", "dd", "dup", "duplication", "isdup", "isduplication"}
#: Keys whose value names an event.
_EVENT_KEYS = {"ev", "event", "eventtype", "evoltype", "nodetype", "vertextype"}
#: Keys that name an event in some files. In others, `E` is an enzyme's number or a list of losses.
_SHARED_KEYS = {"e", "type"}
_LOSSES = {"l", "loss", "glos"}
# As in the R package aphylo, a horizontal transfer counts as a duplication.
_EVENTS = dict.fromkeys(["d", "dup", "gdup", "duplication", "dubious"], True)
_EVENTS |= dict.fromkeys(["t", "h", "hgt", "transfer", "horizontaltransfer"], True)
_EVENTS |= dict.fromkeys(["s", "spec", "speciation", "leaf", "extant", *_LOSSES], False)
_COUNTS = re.compile(r"(\d++)>(\d++)(>.*)?")  # duplications>speciations, and perhaps more
_SPECIES_KEYS = ("s", "species")
#: Keys that hold names, colours and the like, and so mark no event whatever their value.
_NAMING_KEYS = {*_SPECIES_KEYS, "ac", "co", "com", "fam", "g", "gn", "id", "label", "name", "nd"}
_NAMING_KEYS |= {"color", "colour", "dcs", "duplicationconfidencescore", "sciname", "taxon"}
_LIKE_AN_EVENT = re.compile(r"dup|event|evol|wgd|paralog|^evt?$|^d$")
_TEXT = re.compile(r"[a-df-z]|\d>\d")  # a number may hold an e, but no other letter
_LIKE_A_MARK = re.compile(r"(?i:dup(lication)?)[\W_]?\d*|.*#D|.*\b[DT]@.*|.*-Y-\d+")
_SHOWN_TAGS = 3


def parse_tags(comment: str) -> Tags:
    """The tags of one comment. Plain text has none."""
    if start := _NHX.match(comment):
        fields = _NHX_SEPARATOR.split(comment[start.end() : -1])
        parts = (field.partition("=") for field in fields if field.strip())
        return {key.strip(): value.strip(" \t\r\n\"'") for key, _, value in parts}
    if mark := _BARE_MARK.fullmatch(comment):
        return {mark[1]: ""}
    return {key: value.strip("\"'") for key, value in _PAIR.findall(comment)}


def species_of(tags: Tags) -> str:
    return next((value for key, value in tags.items() if key.lower() in _SPECIES_KEYS), "")


def marks_a_loss(tags: Tags) -> bool:
    return any(_plain(key) in _EVENT_KEYS and _plain(tags[key]) in _LOSSES for key in tags)


class EventReader:
    """Reads the events of one file's nodes, and remembers the marks that it had to pass over."""

    def __init__(self) -> None:
        self._has_known_tags = False
        self._unknown: Counter[str] = Counter()  # tags that look like events
        self._other: Counter[str] = Counter()  # tags that may be events, if the file has no others
        self._overruled: Counter[str] = Counter()
        self._on_leaves: Counter[str] = Counter()
        self._in_names: Counter[str] = Counter()

    def is_duplication(self, tags: Tags, is_leaf: bool, tree: str) -> bool:
        """Whether the tags mark a duplication. If they disagree, `D` decides."""
        verdicts = {key: _verdict(key, value) for key, value in tags.items()}
        marks = [f"{key}={tags[key]}" for key, verdict in verdicts.items() if verdict]
        if is_leaf:
            self._on_leaves.update(marks)
            return False
        if verdicts.get("D", False) is None and tags["D"] not in ("?", ""):
            raise ValueError(f"tree {tree!r} has the mark D={tags['D']}. Use D=Y or D=N.")
        is_known = any(verdict is not None for verdict in verdicts.values())
        self._has_known_tags |= is_known
        if verdicts.get("D") is False and marks:
            self._overruled.update(marks)
            return False
        if not marks:
            self._remember_unknown({key: tags[key] for key in tags if verdicts[key] is None})
        return bool(marks)

    def look_at_names(self, of_unmarked_forks: Iterable[str], of_all: Iterable[str]) -> None:
        """Some programs write the event as a node's name, which may as well be just a name."""
        is_lettered = "C" in set(of_all)  # nodes named A, B, C, D and so on
        for name in filter(None, of_unmarked_forks):
            if _LIKE_A_MARK.fullmatch(name) or (name == "D" and not is_lettered):
                self._in_names[name] += 1

    def _remember_unknown(self, tags: Tags) -> None:
        for key, value in tags.items():
            plain_key, plain_value = _plain(key), _plain(value)
            if plain_key in _NAMING_KEYS or key.startswith("!"):  # FigTree's styles start so
                continue
            if (key, value) == ("D", "?"):  # NHX's own way to mark nothing
                continue
            written = f"{key}={value}" if value else key
            is_event_key = plain_key in _EVENT_KEYS or _LIKE_AN_EVENT.search(plain_key)
            if is_event_key or _LIKE_AN_EVENT.search(plain_value):
                self._unknown[written] += 1
            elif plain_value in ("0", "1") and len(key) == 1 and plain_key not in ("b", "t"):
                self._other[written] += 1  # a flag, unless it is a support or a taxon's number
            elif _TEXT.search(plain_value) and plain_value not in ("nan", "inf", "none"):
                self._other[written] += 1

    def doubts(self) -> Iterator[str]:
        """A sentence for each kind of mark that may have been meant as a duplication."""
        cure = "Tag each duplication as in (a,b)[&&NHX:D=Y]."
        unknown = self._unknown if self._has_known_tags else self._unknown + self._other
        if unknown:
            yield (
                f"nodes have tags that may mark events, but that are not known: {_some(unknown)}. "
                f"Those nodes are taken as speciations. {cure}"
            )
        if self._overruled:
            yield (
                f"nodes that the tag D calls no duplication also have {_some(self._overruled)}. "
                f"They are taken as speciations. {cure}"
            )
        if self._on_leaves:
            yield f"leaves have {_some(self._on_leaves)}, but only a fork has an event. {cure}"
        if self._in_names:
            yield f"nodes are named {_some(self._in_names)}, but a name marks no event. {cure}"


def _verdict(key: str, value: str) -> bool | None:
    """Whether one tag says that its node is a duplication, or None if it says nothing we know."""
    key, value = _plain(key), _plain(value)
    if key in _FLAG_KEYS:
        return _ANSWERS.get(value)
    if key == "h":  # a transfer, as in H=Y@donor@recipient
        return {"y": True, "n": False}.get(value.partition("@")[0])
    if key in _SHARED_KEYS:
        return _EVENTS.get(value) if len(value) > 1 or value in ("d", "s") else None
    if key not in _EVENT_KEYS:
        return None
    if counts := _COUNTS.fullmatch(value):
        has_duplications, has_speciations = (count.strip("0") != "" for count in counts.group(1, 2))
        # PANTHER writes a transfer as 0>0. A node with both events is neither of ours.
        return None if has_duplications and has_speciations else not has_speciations
    return _EVENTS.get(value)


def _plain(text: str) -> str:
    return text.lower().replace("_", "")


def _some(counts: Counter[str]) -> str:
    shown = [f"{text[:40]} ({count:,})" for text, count in counts.most_common(_SHOWN_TAGS)]
    return ", ".join(shown) + (" and more" if len(counts) > _SHOWN_TAGS else "")
