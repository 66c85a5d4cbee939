"""Getting at a file's content, through any compression."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jaxgps._errors import InputError, listing, one_of
from jaxgps._io.inputs import remember

_COMPRESSIONS = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9]1AY&SY": bz2.decompress,
    rb"\xfd7zXZ\x00": lzma.decompress,
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, lzma.LZMAError, zlib.error)
_NOTES = re.compile(r"(readme|licen[cs]e|codebook).*|.*\.(pdf|docx?|md|html?)", re.IGNORECASE)


class Unpacked(NamedTuple):
    content: bytes
    name: str  # of the innermost file
    sheet: str | None  # the user's choice, unless that chose the file in a zip
    fingerprint: str  # of the file as it is stored


def _member(archive: zipfile.ZipFile, chosen: str | None) -> str:
    names = [
        entry.filename
        for entry in archive.infolist()
        if not entry.is_dir() and not PurePosixPath(entry.filename).name.startswith(".")
    ]
    if chosen is not None and len(names) > 1:
        return one_of("sheet", chosen, names)
    data = [name for name in names if not _NOTES.fullmatch(PurePosixPath(name).name)] or names
    if not data:
        raise InputError("The zip archive is empty.")
    if len(data) > 1:
        raise InputError(f"The zip archive holds {listing(data)}. Pass sheet={data[0]!r} for one.")
    return data[0]


def unpack(path: str, chosen: str | None) -> Unpacked:
    """Read a file, or standard input for "-". `chosen` names a sheet, or a file in a zip."""
    try:
        content, name = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes(), path
        fingerprint = remember(content, None if path == "-" else Path(path))
        if content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # no workbook
                name = _member(archive, chosen)
                content, chosen = archive.read(name), None if chosen == name else chosen
        for mark, decompress in _COMPRESSIONS.items():
            if re.match(mark, content):
                content, name = decompress(content), re.sub(r"\.(gz|bz2|xz)$", "", name)
    except zipfile.BadZipFile:
        raise InputError(
            f"Cannot read {path} as Excel or as a zip archive: it is damaged or cut short. Copy "
            "or save it again."
        ) from None
    except _DAMAGE as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}.") from None
    return Unpacked(content, name, chosen, fingerprint)
