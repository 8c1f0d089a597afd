"""Writing a file safely: whole or not at all, over no input, and with names as plain text."""

import contextlib
import csv
import glob
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

_PAUSES = 0.01, 0.03, 0.1, 0.3, 1, 3  # Seconds between attempts to replace a file.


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


def check_outputs(inputs: Mapping[str, Any], outputs: Mapping[str, str | None]) -> None:
    """Raises unless each output can be written, and would replace no input and no other output.

    Keys name the files in the error. An input is None, a path, a folder, a pattern or a list.
    """
    taken: dict[Any, str] = {}
    for name, given in inputs.items():
        for text in filter(None, given if isinstance(given, list) else [given]):
            path = Path(text).expanduser()
            found = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))
            for match in found:
                taken |= {_identity(file): name for file in (match, *match.rglob("*"))}
    for name, text in outputs.items():
        if text is not None:
            other = taken.setdefault(_identity(check_writable(text)), name)
            if other != name:
                raise ValueError(f"{name}: {text} is also given to {other}. Choose another name.")


def _identity(path: Path) -> Any:
    """The same for every name of one file."""
    return ((status := path.stat()).st_dev, status.st_ino) if path.exists() else path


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
        _replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a reader, such as a virus scanner, has the target open."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def write_csv(path: str | os.PathLike[str], rows: Iterable[Iterable[Any]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        # Where the list separator is a semicolon, a spreadsheet starts a cell after each one.
        return re.sub(r"(^|;)(?=[\s\"]*[-=+@])", r"\1'", printable(cell))

    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(map(inert, row) for row in rows)


def printable(text: str) -> str:
    """With escapes for control characters, and for the bytes of a file name that are not text."""
    return re.sub("[\0-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)
