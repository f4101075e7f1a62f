"""Writing a file atomically, so that a failure leaves an existing file as it was."""

from __future__ import annotations

import os
import secrets
from pathlib import Path


def replace_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a regular file, if `open` could write to it. A pipe or a device is written to, and stays what it is."""
    given = Path(path).expanduser()
    if given.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Name a file in it.")
    if given.exists() and not given.is_file():
        given.write_bytes(content)
        return
    target = given.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    if target.is_file():
        try:
            os.close(os.open(target, os.O_WRONLY))  # renaming would ask only for the folder's permission
        except PermissionError:
            raise PermissionError(
                f"Cannot save to {path}: the file is read-only or locked. Make it writable, or choose another name."
            ) from None
    temporary = target.with_name(f".robustreg-{secrets.token_hex(8)}")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
