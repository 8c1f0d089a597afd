"""A study's checkpoint: JSON, format 1, holding the finished runs."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ib_jax.files.atomic import atomic_path
from ib_jax.studies.results import StudyResult

_FORMAT = 1
_KIND = "ib-jax study"


def write_checkpoint(
    path: str | os.PathLike[str], settings: dict[str, Any], result: StudyResult
) -> None:
    content = {
        "settings": settings,
        "versions": result.versions,
        "episodes": result.episodes.tolist(),
        "optimum": result.optimum,
        "runs": [[*run, curve.tolist()] for run, curve in result.regret.items()],
    }
    document = {"kind": _KIND, "format": _FORMAT, "sha256": _digest(content), "content": content}
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(document, allow_nan=False) + "\n", encoding="utf-8")


def read_checkpoint(path: str | os.PathLike[str]) -> tuple[dict[str, Any], StudyResult]:
    """The settings and the finished runs. The file is only read, whatever is wrong with it."""
    damaged = f"{path}: this checkpoint is damaged, or is not one"
    remedy = "It is untouched; restore it, or give another path."
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{damaged} ({error}). {remedy}") from None
    if not isinstance(document, dict) or document.get("kind") != _KIND:
        raise ValueError(f"{damaged}. {remedy}")
    if document.get("format") != _FORMAT:
        raise ValueError(
            f"{path}: has format {document.get('format')!r}, and this release reads "
            f"format {_FORMAT}. A higher number needs a newer ib-jax."
        )
    content = document.get("content")
    if document.get("sha256") != _digest(content):
        raise ValueError(f"{damaged} (its checksum is wrong). {remedy}")
    assert isinstance(content, dict)
    regret = {
        (model, learner, seed): np.array(curve) for model, learner, seed, curve in content["runs"]
    }
    settings = content["settings"]
    episodes = np.array(content["episodes"])
    return settings, StudyResult(
        episodes, regret, content["optimum"], settings["key"], content["versions"]
    )


def load_study(path: str | os.PathLike[str]) -> StudyResult:
    """The runs that a study's checkpoint holds, whether or not the study has finished."""
    return read_checkpoint(path)[1]


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
