"""The container: an uncompressed zip of one JSON document and the arrays that it names."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from spdekit import __version__
from spdekit.errors import InputError

FORMAT, VERSION = "spdekit", 2
DOCUMENT = "spdekit.json"
MAX_DOCUMENT = 1_000_000_000  # bytes
PLAIN_KINDS = "biufcmMSU"  # of dtype; none holds Python objects


class Refusal(InputError):
    """A sound file that cannot be opened here. The message continues a sentence that starts with the file's name."""


@dataclass(frozen=True, eq=False)
class Archive:
    """The contents of a file: its JSON document, its arrays by name, and its `size` in bytes."""

    document: dict[str, Any]
    arrays: Mapping[str, np.ndarray]
    size: int


def write(path: Path, content: str, document: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write a file. `content` says what it holds: "fit" or "mesh"."""
    head = {"format": FORMAT, "version": VERSION, "content": content, "written_by": __version__}
    text = json.dumps(head | dict(document), allow_nan=False)
    if len(text) > MAX_DOCUMENT:
        raise InputError(f"The text in the data takes {len(text):,} bytes; the limit is {MAX_DOCUMENT:,}. Use codes.")
    with zipfile.ZipFile(path, "w") as file:
        file.writestr(zipfile.ZipInfo(DOCUMENT), text)  # undated, so that equal fits give equal files
        for name, array in arrays.items():
            with file.open(zipfile.ZipInfo(name), "w", force_zip64=array.nbytes > 2**30) as stream:
                npy.write_array(stream, array, version=(1, 0), allow_pickle=False)


def read(path: Path, content: str) -> Archive:
    """Raises `Refusal` for a foreign or newer file, and any other error for a damaged one."""
    size = path.stat().st_size
    with open(path, "rb") as stream:
        if stream.read(4) != b"PK\x03\x04"[:size]:
            raise Refusal(f"is not a {content} saved by spdekit: it does not start like a zip file.")
    if not zipfile.is_zipfile(path):
        raise Refusal("is cut short: the end of the zip file is missing. Copy or save it again.")
    with zipfile.ZipFile(path) as file:
        members = {member.filename: member for member in file.infolist()}
        if DOCUMENT not in members:
            raise Refusal(f"is not a {content} saved by spdekit: it is a zip file with no {DOCUMENT}.")
        if members[DOCUMENT].file_size > MAX_DOCUMENT:
            raise ValueError(f"{DOCUMENT} is larger than the limit of {MAX_DOCUMENT:,} bytes")
        _check_sizes([members[DOCUMENT]], size)
        document = json.loads(file.read(members.pop(DOCUMENT)))
        _check_head(document, content)
        _check_sizes(file.infolist(), size)
        return Archive(document, {name: _array(file, member) for name, member in members.items()}, size)


def _check_sizes(members: list[zipfile.ZipInfo], size: int) -> None:
    """Nothing is compressed, so reading cannot take more memory than the file has bytes."""
    for member in members:
        if member.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{member.filename} is compressed, which spdekit never does")
    if (claimed := sum(member.file_size for member in members)) > size:
        raise ValueError(f"its parts claim {claimed:,} bytes, but it has {size:,}")


def _check_head(document: object, content: str) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise Refusal(f"is not a {content} saved by spdekit: its {DOCUMENT} names another format.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version is {version!r:.20}")
    if version > VERSION:
        raise Refusal(
            f"has format version {version}, from spdekit {document.get('written_by')!s:.20}. This is spdekit "
            f"{__version__}, which reads up to version {VERSION}. Upgrade spdekit."
        )
    if document.get("content") != content:
        raise Refusal(f"holds a {document.get('content')!s:.20}, not a {content}.")


def _array(file: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """One array, whose header is checked before any memory is set aside for it."""
    with file.open(member) as stream:
        if npy.read_magic(stream) != (1, 0):
            raise ValueError(f"{member.filename} is not in version 1.0 of NumPy's format")
        shape, _, dtype = npy.read_array_header_1_0(stream)
        if dtype.kind not in PLAIN_KINDS or not dtype.itemsize:
            raise ValueError(f"{member.filename} holds {dtype}, not numbers, dates or text")
        if math.prod(shape) * dtype.itemsize != member.file_size - stream.tell() or max(shape, default=0) > 2**40:
            raise ValueError(f"{member.filename} claims the shape {shape}, but has {member.file_size:,} bytes")
    with file.open(member) as stream:  # reading to the end verifies the checksum
        array = npy.read_array(stream, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)
