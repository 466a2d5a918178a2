"""This module parses users' XML without expanding any entity."""

import re
from xml.etree.ElementTree import Element, ParseError, fromstring

from wrom.base.files import decode, marked_encoding
from wrom.errors import InputError


def parse_xml(data: bytes) -> Element:
    if marked_encoding(data):  # an editor that changes the encoding leaves the declaration
        data = re.sub(r"^\s*<\?xml.*?\?>", "", decode(data), count=1).encode()
    if b"<!ENTITY" in data:
        raise InputError("XML entities are not supported")
    try:
        return fromstring(data.lstrip())
    except ParseError as error:
        raise InputError(f"is not valid XML: {error}") from None
