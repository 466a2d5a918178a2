"""This module splits an Abaqus input file into its cards."""

import re
from dataclasses import dataclass, field

_FLAGS = ("generate", "internal", "unsorted")  # the options without a value
_MOST_ENTRIES = 16  # on one line
#: An element's type tells its number of nodes, as in C3D8R, CPS4, DCAX8, S4R and STRI65.
_NODES_IN_TYPE = re.compile(r"(?:\dD|AX|P[ES]G?|^D?SC?)(\d+)|^STRI(\d)")


@dataclass
class Card:
    """A `Card` is a keyword line of an Abaqus file, with its options and its rows of data."""

    keyword: str
    in_part: bool  # whether it stands within a part or an instance, and not in the assembly
    options: dict[str, str] = field(default_factory=dict)
    rows: list[list[str]] = field(default_factory=list)

    def add_options(self, words: list[str]) -> None:
        pairs = (word.partition("=") for word in words)
        self.options |= {key.strip().lower(): value.strip() for key, _, value in pairs}


def read_cards(text: str) -> list[Card]:
    """Split a file into cards. A line that ends in a comma goes on in the next.

    Some writers end every line with a comma, so a line goes on only where that makes sense: a
    keyword line with options, and an element with the nodes that it still lacks.
    """
    cards: list[Card] = []
    in_part, open_keyword, open_element, nodes = False, False, False, 0
    for line in filter(None, map(str.strip, text.split("\n"))):
        if line.startswith("**") or not (cards or line.startswith("*")):
            continue
        words, is_keyword = _words(line), line.startswith("*")
        if is_keyword:
            keyword = " ".join(words[0][1:].lower().split())
            if keyword.removeprefix("end ") in ("part", "instance"):
                in_part = not keyword.startswith("end")
            cards.append(Card(keyword, in_part))
        card = cards[-1]
        if is_keyword or (open_keyword and ("=" in line or words[0].lower() in _FLAGS)):
            card.add_options(words[is_keyword:])
            stated = _NODES_IN_TYPE.search(card.options.get("type", "").upper())
            nodes = int(stated[1] or stated[2]) if stated else 0
            open_keyword, open_element = line.endswith(","), False
            continue
        if open_element:
            card.rows[-1] += words
        else:
            card.rows.append(words)
        listed = len(card.rows[-1]) - 1
        lacks_nodes = listed < nodes or (listed > nodes and len(words) >= _MOST_ENTRIES)
        open_keyword = False
        open_element = card.keyword == "element" and line.endswith(",") and lacks_nodes
    return cards


def _words(line: str) -> list[str]:
    """Split a line at the commas that are not within quotes, and drop the quotes."""
    line = line.rstrip(", \t")
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    words = [""]
    for k, part in enumerate(line.split('"')):
        first, *others = [part] if k % 2 else part.split(",")
        words[-1] += first
        words += others
    return [word.strip() for word in words]
