"""The files that a path, a folder, a pattern or a list of these stands for."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote


def expand(source: Any) -> list[Any]:
    """Each file once, as a string, and anything that is no path as it is."""
    found: dict[object, Any] = {}
    for item in source if isinstance(source, list | tuple) else [source]:
        if isinstance(item, str | os.PathLike):
            found |= {os.path.realpath(file): file for file in _files(os.fspath(item))}
        else:
            found[id(item)] = item
    if not found:
        raise ValueError("The list of files is empty. Give at least one.")
    return list(found.values())


def partition(path: str) -> dict[str, str | None]:
    """The columns that a file has only in its folders' names, as in day=2024-03-14/part-0."""
    pairs = (folder.split("=", 1) for folder in Path(path).parent.parts if "=" in folder)
    return {
        name: None if cell == "__HIVE_DEFAULT_PARTITION__" else unquote(cell)
        for name, cell in pairs
    }


def _files(written: str) -> list[str]:
    path = os.path.expanduser(written)
    if os.path.isdir(path):
        matches = [path]
    elif os.path.exists(path) or not set("*?[") & set(path):
        return [path]
    else:
        matches = [match for match in sorted(glob.glob(path, recursive=True)) if _is_data(match)]
    if files := [file for match in matches for file in _walk(match)]:
        return files
    raise FileNotFoundError(f"{written}: holds or matches no file with data. Check the path.")


def _walk(path: str) -> Iterator[str]:
    if os.path.isdir(path):
        for name in filter(_is_data, sorted(os.listdir(path))):
            yield from _walk(os.path.join(path, name))
    elif os.path.getsize(path):
        yield path


def _is_data(path: str) -> bool:
    """Not what writers of tables and file browsers leave beside it: _SUCCESS, .part-0.crc."""
    return not re.match(
        r"(?i)[_.][^=]*$|~\$|readme|manifest\b|(thumbs\.db|desktop\.ini|.*\.(crc|md5|sha\d+))$",
        Path(path).name,
    )
