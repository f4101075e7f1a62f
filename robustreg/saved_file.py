"""The file that holds a saved result: plain JSON with a format version and a checksum."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from robustreg.errors import DataError
from robustreg.report.files import replace_file

FORMAT_VERSION = 2


def write(path: str | os.PathLike[str], content: Mapping[str, object]) -> None:
    plain = _plain(content)
    document = {"format": "robustreg", "format_version": FORMAT_VERSION, "sha256": _digest(plain), "content": plain}
    replace_file(path, (json.dumps(document, allow_nan=False) + "\n").encode())


def read(path: str | os.PathLike[str]) -> tuple[int, dict[str, Any]]:
    """A file's format version and its content, in which lists have become tuples."""
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError):
        raise DataError(f"{path} is damaged, or was not written by save(): it is not valid JSON.") from None
    if not isinstance(document, dict) or document.get("format") != "robustreg":
        raise DataError(f"{path} was not written by robustreg's save(), or is damaged.")
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, from a newer robustreg; this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade robustreg to open it."
        )
    if version not in range(1, FORMAT_VERSION + 1) or document.get("sha256") != _digest(document.get("content")):
        raise DataError(f"{path} is damaged or was edited: its checksum does not match. Save it again from the fit.")
    return int(document["format_version"]), _restored(document["content"])


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _plain(value: object) -> object:
    """A value in JSON's types. JSON has no NaN or infinity, so those become {"float": "nan"} and the like."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return {"float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _restored(value: object) -> Any:
    """The inverse of `_plain`."""
    if isinstance(value, dict):
        return float(value["float"]) if list(value) == ["float"] else {key: _restored(v) for key, v in value.items()}
    return tuple(map(_restored, value)) if isinstance(value, list) else value
