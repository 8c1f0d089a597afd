"""Cells and names as messages show them."""

from collections.abc import Sequence


def quoted(value: object) -> str:
    """A cell as it is shown in a message: short, with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str]) -> str:
    """Column names as they are shown in a message."""
    return ", ".join(map(quoted, names[:30])) + (", ..." if len(names) > 30 else "")


def gist(error: BaseException) -> str:
    """The start of another library's message."""
    return str(error).strip().partition("\n")[0][:200]
