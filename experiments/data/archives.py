"""Unpack a compressed file, up to a limit."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable
from typing import Any

from ..errors import InputError

_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_CHUNK = 2**20  # bytes


def unpack(raw: bytes, max_mb: float) -> bytes:
    """The content of a gzip, bzip2 or xz file, or else `raw`; it reads no more than `max_mb`."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or a zip archive. Export or extract it as CSV.")
    opener = next((opener for magic, opener in _OPENERS.items() if raw.startswith(magic)), None)
    if opener is None:
        return raw
    content = io.BytesIO()
    try:
        with opener(io.BytesIO(raw)) as stream:
            while content.tell() <= max_mb * 1e6 and (chunk := stream.read(_CHUNK)):
                content.write(chunk)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"the archive is damaged ({error}). Fetch it again.") from error
    if content.tell() > max_mb * 1e6:
        raise InputError(
            f"it unpacks to more than {max_mb:g} MB. Keep fewer rows or columns in it, or raise "
            "data.max_unpacked_mb if you trust the file and have the memory."
        )
    return content.getvalue()
