"""This module unpacks the zlib, LZMA and LZ4 blocks of VTK's XML, never past their given size."""

import zlib
from collections.abc import Callable

from wrom.errors import InputError

_LZMA_MEMORY = 1 << 28
_SHORTEST_MATCH, _CONTINUED = 4, 15


def unpacker(name: str) -> Callable[[bytes, int], bytes]:
    """Return the function that unpacks a block of a known size, by the compressor's name."""
    known = {
        "vtkZLibDataCompressor": _zlib,
        "vtkLZMADataCompressor": _lzma,
        "vtkLZ4DataCompressor": _lz4,
    }
    if name not in known:
        raise InputError(f"its compressor {name[:40]!r} is none of zlib, LZMA and LZ4")
    return known[name]


def _zlib(block: bytes, size: int) -> bytes:
    stream = zlib.decompressobj()
    try:
        data = stream.decompress(block, size + 1)
    except zlib.error as error:
        raise ValueError(f"an array cannot be unpacked ({error})") from None
    return data if stream.eof else b""  # the checksum comes at the end


def _lzma(block: bytes, size: int) -> bytes:
    import lzma

    try:
        return lzma.LZMADecompressor(memlimit=_LZMA_MEMORY).decompress(block, size + 1)
    except lzma.LZMAError as error:
        raise ValueError(f"an array cannot be unpacked ({error})") from None


def _lz4(block: bytes, size: int) -> bytes:
    """Decode LZ4's block format: runs of literal bytes, each followed by a copy of earlier ones."""
    data, position = bytearray(), 0
    while position < len(block):
        token = block[position]
        literals, position = _length(block, position + 1, token >> 4)
        data += block[position : position + literals]
        position += literals
        if position >= len(block):
            break
        distance = int.from_bytes(block[position : position + 2], "little")
        length, position = _length(block, position + 2, token & _CONTINUED)
        length += _SHORTEST_MATCH
        if not 0 < distance <= len(data) or len(data) + length > size:
            raise ValueError("an array cannot be unpacked as LZ4")
        start = len(data) - distance
        # A copy that is longer than its distance repeats itself.
        data += (data[start : start + length] * (length // distance + 1))[:length]
    return bytes(data)


def _length(block: bytes, position: int, length: int) -> tuple[int, int]:
    """Add the bytes that continue a length of four bits; return it and the position after it."""
    more = length == _CONTINUED
    while more and position < len(block):
        length, more = length + block[position], block[position] == 255
        position += 1
    return length, position
