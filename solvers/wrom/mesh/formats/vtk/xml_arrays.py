"""This module decodes the arrays of a VTK XML file, in every encoding."""

import binascii
import re
from bisect import bisect_right
from xml.etree.ElementTree import Element

import numpy as np

from wrom.base import limits
from wrom.base.files import decode, marked_encoding, unpacked_limit
from wrom.errors import InputError
from wrom.mesh.formats.markup import parse_xml
from wrom.mesh.formats.vtk.compression import unpacker
from wrom.mesh.formats.vtk.piece import parse_numbers

NUMBER_TYPES = {"Float32": "f4", "Float64": "f8", "Bit": "u1"} | {
    f"{name}{8 * size}": f"{name[0].lower()}{size}"
    for name in ("Int", "UInt")
    for size in (1, 2, 4, 8)
}
_APPENDED = re.compile(rb"<AppendedData\b([^<>]*)>\s*_?")
_END = b"</VTKFile>"
_SURPLUS = 1 << 26  # the bytes by which a packed block may be longer than its array needs


class XmlFile:
    """An `XmlFile` holds the markup of a VTK XML file, and decodes only the arrays asked for."""

    def __init__(self, data: bytes) -> None:
        if (marked_encoding(data) or "utf-8").startswith(("utf-16", "utf-32")):
            data = b"\xef\xbb\xbf" + decode(data).encode()
        # Raw bytes are no XML. The arrays' own lengths say where they end.
        appended = _APPENDED.search(data)
        markup = data[: appended.start()] + _END if appended else b"".join(data.partition(_END)[:2])
        self.root = parse_xml(markup)
        if self.root.tag != "VTKFile":
            raise InputError(f"this XML is no VTK file: it starts with <{self.root.tag[:40]}>")
        self._appended = memoryview(data)[appended.end() if appended else len(data) :]
        self._is_raw = bool(appended and re.search(rb"""encoding\s*=\s*["']raw""", appended[1]))
        arrays = (each for each in self.root.iter() if each.get("format") == "appended")
        self._offsets = [*sorted(int(each.get("offset", 0)) for each in arrays), len(data)]
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        header_type = "u8" if "64" in self.root.get("header_type", "") else "u4"
        self._header = np.dtype(self._order + header_type)
        self._bytes_left = limits.MESH_BYTES
        # Points and connectivity pack badly, unlike a field that is constant.
        self._most_geometry_bytes = unpacked_limit(len(data), limits.MESH_BYTES)

    def geometry(self, element: Element, count: int) -> np.ndarray:
        """Return the `count` numbers of an array of points or cells."""
        values = self.array(element, count, self._most_geometry_bytes)
        if not 0 <= count <= len(values):
            name = element.get("Name") or "Points"
            raise ValueError(f"its array {name!r} has {len(values):,} of {count:,} numbers")
        return values[:count]

    def array(
        self, element: Element, count: int, most_bytes: int = limits.MESH_BYTES
    ) -> np.ndarray:
        """Return an array that should have `count` numbers, but may have fewer or more."""
        type_name, encoding = element.get("type", ""), element.get("format", "ascii")
        if type_name not in NUMBER_TYPES:
            raise ValueError(f"an array of points or cells is of the type {type_name[:40]!r}")
        kind = np.dtype(NUMBER_TYPES[type_name])
        if not count or (encoding != "appended" and not _text(element).strip()):
            return np.empty(0, kind)
        if encoding == "ascii":
            return parse_numbers(_text(element), kind)
        most_bytes = min(most_bytes, self._bytes_left)
        data = self._payload(self._stored(element), most_bytes, count * kind.itemsize)
        self._bytes_left -= len(data)
        stored = np.frombuffer(data, self._order + kind.str[1:], len(data) // kind.itemsize)
        return np.unpackbits(stored)[:count] if type_name == "Bit" else stored.astype(kind)

    def _stored(self, element: Element) -> memoryview:
        """Return the bytes that start with the array's header."""
        if element.get("format") != "appended":
            return _from_base64(_text(element).encode())
        start = int(element.get("offset", 0))
        if not 0 <= start < len(self._appended):
            raise ValueError("it ends before an array starts")
        if self._is_raw:
            return self._appended[start:]
        text = bytes(self._appended[start : self._offsets[bisect_right(self._offsets, start)]])
        return _from_base64(text.partition(b"<")[0])

    def _payload(self, stored: memoryview, most: int, needed: int) -> memoryview:
        """Return an array's bytes. Packed blocks beyond the `needed` bytes are left alone."""
        width = self._header.itemsize
        if not (compressor := self.root.get("compressor")):
            [size] = self._counts(stored, 1)
            if width + min(size, needed) > len(stored):
                raise ValueError("it ends before an array does")
            return stored[width : width + size]
        blocks, full, last = self._counts(stored, 3)
        packed, unpack = self._counts(stored, 3 + blocks)[3:], unpacker(compressor)
        sizes = [full] * (blocks - 1) + [last or full] * bool(blocks)
        total = sum(sizes)
        if total > most:
            raise InputError(f"an array unpacks to {total:,} bytes; the limit for it is {most:,}")
        data, position = bytearray(), width * (3 + blocks)
        for length, size in zip(packed, sizes, strict=True):
            limit = min(size, needed + _SURPLUS)
            block = unpack(bytes(stored[position : position + length]), limit)
            if len(block) != size:
                raise ValueError("a packed array does not have the size that it states")
            data += block
            position += length
            if len(data) > needed:
                break
        return memoryview(data)

    def _counts(self, stored: memoryview, count: int) -> list[int]:
        if count * self._header.itemsize > len(stored):
            raise ValueError("it ends before an array does")
        return list(np.frombuffer(stored, self._header, count).tolist())


def _text(element: Element) -> str:
    """Return an array's text, which may stand before or after its InformationKey elements."""
    return " ".join(filter(None, [element.text, *(each.tail for each in element)]))


def _from_base64(text: bytes) -> memoryview:
    """Decode base64. Writers may encode the header on its own, with padding after it."""
    try:
        return memoryview(b"".join(binascii.a2b_base64(each + b"==") for each in text.split(b"=")))
    except binascii.Error:
        raise ValueError("an array's base64 text is cut short") from None
