"""From the bytes of a text file to its characters."""

from __future__ import annotations

import codecs
import gzip
import zlib
from pathlib import Path

from spdekit.common.options import option
from spdekit.errors import InputError

MAX_BYTES = 2_000_000_000
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))  # with its gaps filled
_FOREIGN = {b"PK\x03\x04": "a zip archive or a workbook", b"\xd0\xcf\x11\xe0": "an .xls workbook", b"%PDF": "a PDF"}


def read_text(file: Path, encoding: str | None) -> tuple[str, bool]:
    """The text with Unix line ends, and whether Windows-1252 was assumed for want of anything better."""
    data = _read_bytes(file)
    if data[:4] in _FOREIGN:
        raise InputError(f"{file} is {_FOREIGN[data[:4]]}, not a text file. Save the table as .csv or .xlsx.")
    known = encoding or _marked_encoding(data)
    assumed = False
    try:
        text = data.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(
            f"{option('encoding')}={encoding!r} is not known. Give a name such as 'utf-8' or 'cp1250'."
        ) from error
    except UnicodeError as error:
        if known is not None:
            raise InputError(
                f"{file} is not valid {known} ({error}). It may be cut short; otherwise give its {option('encoding=')}."
            ) from error
        text, assumed = _decode_legacy(data), True
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{file} holds zero bytes, so it is damaged or is not text. Save the table as .csv or .xlsx.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text, assumed


def check_size(file: Path, size: int) -> None:
    """Refuse a table of more than `MAX_BYTES`, unpacked."""
    if size > MAX_BYTES:
        raise InputError(
            f"{file} holds more than the limit of {MAX_BYTES:,} bytes. Keep only the columns that you need, "
            "or convert it to Parquet."
        )


def _read_bytes(file: Path) -> bytes:
    check_size(file, file.stat().st_size)
    data = file.read_bytes()
    if data[:2] != b"\x1f\x8b":
        return data
    pieces, size = [], 0
    try:
        with gzip.open(file) as stream:
            while piece := stream.read(1 << 24):
                size += len(piece)
                check_size(file, size)
                pieces.append(piece)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{file} is damaged or cut short ({error}). Copy or compress it again.") from error
    return b"".join(pieces)


def _decode_legacy(data: bytes) -> str:
    """Windows-1252; or, where a few stray bytes got into a UTF-8 file, just those as Windows-1252."""
    valid = data.decode("utf-8", "ignore")
    if len(valid) - len(valid.encode("ascii", "ignore")) < len(data) - len(valid.encode()):
        return data.decode("latin-1").translate(_WINDOWS)
    return data.decode("utf-8", "surrogateescape").translate({0xDC00 + b: _WINDOWS[b] for b in range(128, 256)})


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, digits and delimiters leave every other byte zero.
    even, odd = data[:4000:2], data[1:4000:2]
    if odd.count(0) > len(odd) / 3 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 3 > odd.count(0) else None
