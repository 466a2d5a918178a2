"""This module names tags. One number may stand in several sets, which must never be confused."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from wrom.base.arrays import Indices
from wrom.errors import InputError

NUMBERS, NAMES = "tag", "name"  # the two sets of a format that has physical groups
OWN_TAG = "wrom "  # starts the tags by which an adapted mesh remembers its places and curves


class LabelScope(Enum):
    """A `LabelScope` says when a tag's label means that tag without the name of its set."""

    BARE = auto()  # unless another bare tag has that label too
    ONE_OF_SEVERAL = auto()  # if no other tag has that label
    FROM_DATA = auto()  # as ONE_OF_SEVERAL, for whole numbers that the file does not offer as tags
    SPARE = auto()  # as an extra name, if no tag of another scope has that label


@dataclass(frozen=True)
class Tag:
    """A `Tag` is a label that a mesh file gives to cells or facets, within a named set."""

    label: str
    set: str = ""
    scope: LabelScope = LabelScope.BARE

    @property
    def qualified(self) -> str:
        return f"{self.set}:{self.label}"


def keyed(
    tagged: Iterable[tuple[Tag, Indices]], canonical: Callable[[Indices], np.ndarray]
) -> tuple[dict[str, Indices], set[str]]:
    """Return the members by key, and the extra keys: second names, and those made from data.

    `canonical` puts members in a form that can be compared.
    """
    parts: dict[Tag, list[Indices]] = defaultdict(list)
    for tag, members in tagged:
        parts[tag].append(members)
    whole = {tag: np.concatenate(each) for tag, each in parts.items()}
    spare = {tag: whole.pop(tag) for tag in list(whole) if tag.scope == LabelScope.SPARE}
    found, clashing, extra = dict[str, Indices](), set[str](), set[str]()
    for tag in (each for each in whole if each.scope == LabelScope.BARE):
        first = found.setdefault(tag.label, whole[tag])
        if first is not whole[tag] and not np.array_equal(canonical(first), canonical(whole[tag])):
            clashing.add(tag.label)
    for label in clashing:
        del found[label]
    for tag, members in whole.items():
        plain = tag.scope == LabelScope.BARE and tag.label not in clashing
        if not plain or tag.set not in ("", NUMBERS, NAMES):
            found[tag.qualified] = members
            if plain or tag.scope == LabelScope.FROM_DATA:
                extra.add(tag.qualified)
    taken = {key.rpartition(":")[2] for key in found} | set(found)
    for tag, members in spare.items():
        if tag.label not in taken:
            found.setdefault(tag.label, members)
            extra.add(tag.label)
    return found, extra


def find_key(item: int | str, keys: Collection[str]) -> str | None:
    """Find the tag that a job means. Of a number and a name like it, an integer is the number."""
    if str(item) in keys:
        return str(item)
    rivals = [key for key in keys if key.endswith(f":{item}")]
    if set(rivals) == {f"{NUMBERS}:{item}", f"{NAMES}:{item}"}:
        return f"{NUMBERS if isinstance(item, int) else NAMES}:{item}"
    if len(rivals) > 1:
        offered = " or ".join(f'"{key}"' for key in rivals)
        raise InputError(f"the tag {item} is in several sets of the mesh; write {offered}")
    return rivals[0] if rivals else None
