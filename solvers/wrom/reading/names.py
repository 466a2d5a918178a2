"""The names that a job's values may use. Some are worked out only when they are first needed."""

from collections.abc import Callable, Iterator, Mapping

from wrom.algebra.expression import COORDINATES, Expr
from wrom.errors import InputError

#: This reads a name's value, or a vector's components.
type Reading = Callable[[], Expr | list[Expr]]


class Names(Mapping[str, Expr]):
    """Names stand for expressions. A vector `v` gives the names `v_x` and so on.

    Definitions, series, random fields and the flow may use each other in any order that has no
    circle, as each is read at its first use.
    """

    def __init__(self, known: Mapping[str, Expr], vectors: set[str], dimension: int) -> None:
        self.vectors, self._known, self._axes = vectors, dict(known), COORDINATES[:dimension]
        self._waiting: dict[str, tuple[str, Reading]] = {}
        self._under_way: list[str] = []

    def __getitem__(self, name: str) -> Expr:
        if name in self._waiting:
            self._read(*self._waiting[name])
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._known or name in self._waiting

    def __iter__(self) -> Iterator[str]:
        return iter(self._known | self._waiting)

    def __len__(self) -> int:
        return len(self._known | self._waiting)

    def components(self, name: str) -> list[str]:
        return [f"{name}_{axis}" for axis in self._axes]

    def promise(self, name: str, reading: Reading, *, vector: bool = False) -> None:
        """Add a name that `reading` will give its value, in place of any earlier meaning."""
        self.vectors |= {name} if vector else set()
        for each in self.components(name) if vector else [name]:
            self._waiting[each] = (name, reading)

    def read_all(self) -> None:
        """Read the names that nothing has used, so that their mistakes are found too."""
        while self._waiting:
            self._read(*next(iter(self._waiting.values())))

    def _read(self, name: str, reading: Reading) -> None:
        if name in self._under_way:
            circle = [*self._under_way[self._under_way.index(name) :], name]
            raise InputError(f"a value cannot use itself: {' uses '.join(circle)}")
        self._under_way.append(name)
        value = reading()
        self._under_way.pop()
        keys, parts = (
            (self.components(name), value) if isinstance(value, list) else ([name], [value])
        )
        self._known |= dict(zip(keys, parts, strict=True))
        self._waiting = {key: each for key, each in self._waiting.items() if key not in keys}
