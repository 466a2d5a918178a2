"""This module collects an Abaqus file's sets. A part and the assembly name theirs separately."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from wrom.base.arrays import Indices
from wrom.errors import InputError
from wrom.mesh.box import check_cell_count
from wrom.mesh.formats.abaqus_cards import Card


@dataclass
class Sets:
    """`Sets` holds the named sets of one kind. Case is ignored, and a second card adds to a set.

    Where the part and the assembly have different sets of one name, the name means the assembly's,
    as it does in Abaqus's steps. The part's is then INSTANCE.NAME.
    """

    instance: str
    _found: dict[tuple[bool, str], tuple[str, list[Indices]]] = field(default_factory=dict)

    def add(self, card: Card, name: str | None, members: Indices) -> None:
        if name:
            self._found.setdefault((card.in_part, name.lower()), (name, []))[1].append(members)

    def add_listed(self, card: Card) -> None:
        """Add what the rows of an *Elset or *Nset card list or generate."""
        if "generate" not in card.options:
            words = [word for row in card.rows for word in row if word]
            self.add(card, card.options[card.keyword], self.members(card, words))
            return
        for first, last, step in (map(int, (*row, "1")[:3]) for row in card.rows):
            check_cell_count(last - first)
            self.add(card, card.options[card.keyword], np.arange(first, last + 1, max(step, 1)))

    def members(self, card: Card, words: list[str]) -> Indices:
        """Look up a card's words: numbers and sets' names, perhaps after that of the instance."""
        numbers, named, in_part = [], [], card.in_part or "instance" in card.options
        for word in map(str.lower, words):
            if word.isdecimal():
                numbers.append(int(word))
                continue
            own = word.removeprefix(f"{self.instance.lower()}.")
            own = own if (True, own) in self._found else word.rpartition(".")[2]
            keys = ((in_part, word), (True, own), (False, own))
            if key := next((each for each in keys if each in self._found), None):
                named += self._found[key][1]
            elif own.isdecimal():
                numbers.append(int(own))
            else:
                keyword = card.keyword.upper()
                raise InputError(f"its *{keyword} names {word[:40]!r}, which is no set")
        return np.unique(np.concatenate([np.array(numbers, dtype=np.int64), *named]))

    def named(self, remark: Callable[[str], None]) -> Iterator[tuple[str, Indices]]:
        """Yield each set's name and members, and `remark` on each name that two sets have."""
        whole = {key: np.unique(np.concatenate(parts)) for key, (_, parts) in self._found.items()}
        for (in_part, key), (name, _) in self._found.items():
            members, rival = whole[in_part, key], whole.get((not in_part, key))
            if rival is None:
                yield name, members
            elif np.array_equal(members, rival):
                if in_part:
                    yield name, members
            elif in_part:
                qualified = f"{self.instance}.{name}"
                if not name.startswith("_"):  # so Abaqus/CAE starts the sets that it hides
                    remark(f"{name!r} is the assembly's set; the part's is '{qualified}'")
                yield qualified, members
            else:
                yield name, members
