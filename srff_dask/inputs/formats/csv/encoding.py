"""Which encoding a file has, and its text in the forms that the other modules work on."""

import codecs
from dataclasses import dataclass

import numpy as np

from srff_dask.errors import SrffError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_UNITS = {"utf-16-le": "<u2", "utf-16-be": ">u2", "utf-32-le": "<u4", "utf-32-be": ">u4"}
_STRUCTURE = '\r\n\t ",;0123456789'
_BYTES_JUDGED = 4096


@dataclass(frozen=True)
class Encoding:
    """`name` is None for UTF-8 that may turn out to be a legacy code page."""

    name: str | None

    @property
    def unit(self) -> np.dtype:
        return np.dtype(_UNITS.get(self.name or "", "u1"))

    def outline(self, raw: bytes) -> bytes:
        """One byte for each code unit, ASCII kept: enough to find lines, quotes and delimiters."""
        if self.unit.itemsize == 1:
            return raw
        units = np.frombuffer(raw, self.unit, len(raw) // self.unit.itemsize)
        return np.minimum(units, 255).astype(np.uint8).tobytes()

    def is_guess(self, raw: bytes) -> bool:
        return self.name is None and raw.decode(errors="ignore").encode() != raw

    def decode(self, raw: bytes) -> str:
        return raw.decode("cp1252" if self.is_guess(raw) else self.name or "utf-8", "replace")

    def as_utf8(self, raw: bytes) -> bytes:
        return raw if self.unit.itemsize == 1 and raw.isascii() else self.decode(raw).encode()


def detect_encoding(start: bytes, given: str | None, source: str) -> tuple[Encoding, int]:
    """The encoding of a file that begins with `start`, and the length of its byte-order mark."""
    name = _codec_name(given) if given is not None else None
    for mark, marked in _MARKS.items():
        if start.startswith(mark):
            return Encoding(marked), len(mark)
    if name in _UNITS:
        return Encoding(name), 0
    start = start[:_BYTES_JUDGED]
    if b"\0" not in start:
        if name in ("utf-16", "utf-32"):
            raise SrffError(f"{source} is not {name}; leave out --encoding")
        return Encoding(name), 0
    for wide in sorted(_UNITS, reverse=True):
        outline = Encoding(wide).outline(start)
        if b"\0" not in outline and 2 * sum(map(outline.count, range(9, 127))) > len(outline):
            return Encoding(wide), 0
    raise SrffError(
        f"{source} holds NUL bytes, so it is not text, and it is in no other known format; "
        "give --format or --encoding, or save it as CSV, Parquet, .npy, zarr or HDF5"
    )


def _codec_name(given: str) -> str:
    try:
        name = codecs.lookup(given).name.removesuffix("-sig")
        is_wide = name.startswith(("utf-16", "utf-32"))
        if is_wide or _STRUCTURE.encode(name) == _STRUCTURE.encode():
            return name
    except (LookupError, ValueError):
        pass
    raise SrffError(
        "--encoding must be UTF-16, UTF-32 or an encoding that extends ASCII, such as utf-8, "
        f"cp1252 or shift_jis; got {given!r}"
    )
