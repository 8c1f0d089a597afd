"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The file that `path` names, or an error now rather than after a long computation."""
    # Resolved, so that writing through a link replaces the file and not the link.
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"{path}: the folder {target.parent} does not exist. Create it first."
        )
    if target.is_dir():
        raise IsADirectoryError(f"{path}: is a folder. Give the name of a file.")
    if target.exists() and not target.is_file():
        raise OSError(f"{path}: is a device or a pipe. Give the name of an ordinary file.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"{path}: cannot write in {target.parent}. Choose another folder.")
    return target


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields an empty temporary file that becomes `path` if the block succeeds.

    It lies in the same folder and has the same last suffix, for writers that go by the suffix.
    """
    target = check_writable(path)
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}{target.suffix}")
    temporary.touch(exist_ok=False)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
