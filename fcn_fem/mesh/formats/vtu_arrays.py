"""Rewriting the binary arrays of a VTU file in the one form that meshio reads on every Python.

Its other paths count on base64 decoding to stop at the first padding, which newer Pythons do not.
"""

import base64
import re
from itertools import pairwise
from xml.etree import ElementTree


def with_inline_arrays(data: bytes) -> bytes:
    appended, is_raw = b"", False
    if found := re.search(rb"<AppendedData([^>]*)>\s*_", data):
        appended, is_raw = data[found.end() : data.rindex(b"</AppendedData>")], b"raw" in found[1]
        data = data[: found.start()] + b"</VTKFile>"
    root = ElementTree.fromstring(data)
    width = 8 if root.get("header_type") == "UInt64" else 4
    arrays = [array for array in root.iter("DataArray") if array.get("format", "ascii") != "ascii"]
    offsets = {int(array.attrib["offset"]) for array in arrays if "offset" in array.attrib}
    ends = dict(pairwise([*sorted(offsets), len(appended)]))
    for array in arrays:
        if array.get("format") == "appended":
            start = int(array.attrib["offset"])
            stored = appended[start : ends[start]]
            stored = stored if is_raw else _decoded(stored)
        else:
            stored = _decoded((array.text or "").encode())
        is_big = root.get("byte_order") == "BigEndian"
        blocks = int.from_bytes(stored[:width], "big" if is_big else "little")
        header = width * (3 + blocks) if root.get("compressor") else 0  # it is encoded apart
        array.set("format", "binary")
        array.text = b"".join(map(base64.b64encode, (stored[:header], stored[header:]))).decode()
    return ElementTree.tostring(root)


def _decoded(text: bytes) -> bytes:
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
