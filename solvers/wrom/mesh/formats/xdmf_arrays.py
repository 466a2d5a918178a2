"""This module reads XDMF's arrays: inline, in HDF5 or binary files, or made of other arrays."""

import re
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from wrom.base import limits
from wrom.base.files import check_size
from wrom.errors import InputError, located
from wrom.mesh.box import check_cell_count

RESAVE = "open it in ParaView and save it as .vtu"
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_MOST_ITEMS = 100  # the most DataItem elements that one array is made of
_VALUES_A_CELL = 5

type _Slab = tuple[slice, ...]


def sizes(text: str) -> list[int]:
    return [int(size) for size in text.split()]


class DataItemReader:
    """`DataItemReader` reads the arrays that the DataItem elements of one XDMF file stand for."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root, self._folder, self._items = root, folder, 0

    def read(self, item: Element) -> Any:
        self._items = 0
        return self._read(item)

    def _read(self, item: Element, slab: _Slab = ()) -> Any:
        """Return an array, or the `slab` of it. Of a file, no more than that is read."""
        self._items += 1
        if self._items > _MOST_ITEMS:
            raise InputError("its DataItem elements refer to each other without end")
        if (reference := item.get("Reference")) is not None:
            return self._read(self._referred(item, reference), slab)
        how = (item.get("ItemType") or item.get("Type") or "").lower()
        if how in ("hyperslab", "function"):
            made = self._hyperslab(item) if how == "hyperslab" else self._joined(item)
            stated = sizes(item.get("Dimensions", ""))
            return _cut(made.reshape(stated) if prod(stated) == made.size else made, item, slab)
        kind, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        how = item.get("ItemType", "Uniform")
        if how.lower() != "uniform" or kind not in ("XML", "HDF", "BINARY"):
            raise InputError(f"data of the kind {how}, {kind} are not supported; {RESAVE}")
        if kind == "XML":
            inline = np.fromstring(text, sep=" ").reshape(sizes(item.get("Dimensions", "-1")))
            return _cut(inline, item, slab)
        if kind == "BINARY":
            return _cut(self._mapped(item, text), item, slab)
        import h5py

        file, _, dataset = text.rpartition(":")
        # Some parallel file systems have no locks, and reading needs none.
        with h5py.File(self._checked(file), "r", locking=False) as store:
            stored = store[dataset]
            if not isinstance(stored, h5py.Dataset):
                raise InputError(f"{text[:80]!r} is no array")
            return _cut(stored, item, slab)

    def _referred(self, item: Element, reference: str) -> Element:
        path = (item.text or "").strip() if reference == "XML" else reference
        try:
            found = self._root.find(path.replace("/Xdmf", ".", 1))
        except SyntaxError:
            found = None
        if found is None:
            raise InputError(f"the reference {path[:80]!r} leads nowhere")
        return found

    def _hyperslab(self, item: Element) -> Any:
        """Cut the second inner item by the start, stride and count on each axis in the first."""
        inner = item.findall("DataItem")
        if len(inner) != 2:
            raise ValueError("a HyperSlab does not hold two DataItem elements")
        starts, strides, counts = self._read(inner[0]).astype(np.int64).reshape(3, -1).tolist()
        if min(starts) < 0 or min(strides + counts) < 1:
            raise ValueError("a HyperSlab has a negative start, or no stride or count")
        check_cell_count(prod(counts) // _VALUES_A_CELL)
        axes = zip(starts, strides, counts, strict=True)
        slab = tuple(slice(start, start + step * (n - 1) + 1, step) for start, step, n in axes)
        values = self._read(inner[1], slab)
        if list(values.shape) != counts:
            raise ValueError("a HyperSlab reaches beyond its array")
        return values

    def _joined(self, item: Element) -> Any:
        """Evaluate JOIN($0, $1, 0*$1) and the like, which make a vector of its components."""
        function = re.sub(r"\s", "", item.get("Function", ""))
        listed = re.fullmatch(r"JOIN\((.*)\)", function, re.IGNORECASE)
        arguments = (listed[1] if listed else function).split(",")
        terms = [re.fullmatch(r"(?:(-?[\d.]+)\*)?\$(\d+)", each) for each in arguments]
        if not all(terms) or len(terms) > 9:
            raise InputError(f"the function {function[:80]!r} is not supported; {RESAVE}")
        arrays = [self._read(each).ravel() for each in item.findall("DataItem")]
        columns = [float(each[1] or 1) * arrays[int(each[2])] for each in terms if each]
        return np.column_stack(columns)

    def _mapped(self, item: Element, file: str) -> Any:
        name = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        width = 1 if name.endswith("char") else int(item.get("Precision", 4))
        shape = tuple(sizes(item.get("Dimensions", "")))
        kind = np.dtype(f"{order}{_KINDS[name]}{width}")
        return np.memmap(self._checked(file), kind, "r", int(item.get("Seek", 0)), shape)

    def _checked(self, file: str) -> Path:
        with located(file):
            check_size(self._folder / file, limits.MESH_BYTES)
        return self._folder / file


def _cut(stored: Any, item: Element, slab: _Slab) -> Any:
    """Read a slab of an array, or all of it. The slab's axes may be those that the item states."""
    if len(slab) == stored.ndim:
        return np.array(stored[slab])
    check_cell_count(stored.size // _VALUES_A_CELL)
    whole = np.array(stored[()])
    if not slab:
        return whole
    return whole.reshape(sizes(item.get("Dimensions", "-1")) if len(slab) > 1 else -1)[slab]
