"""A study: models x learners x seeds, with its progress kept on disk."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import chex
import jax
import numpy as np
from jax.sharding import Mesh

from ib_jax._core import checks, devices
from ib_jax.episodes import check_dropped
from ib_jax.files.atomic import check_writable
from ib_jax.files.fingerprint import fingerprint, versions
from ib_jax.learners.base import Learner
from ib_jax.model import Campaign, Model, check_model
from ib_jax.planning.plan import plan
from ib_jax.studies.checkpoints import read_checkpoint, write_checkpoint
from ib_jax.studies.learn import check_run, checkpoints, compiles, learn
from ib_jax.studies.progress import Progress
from ib_jax.studies.results import StudyResult
from ib_jax.studies.runs import Runs


def study(
    key: chex.PRNGKey,
    models: Mapping[str, Model],
    learners: Mapping[str, Callable[[Campaign, int], Learner]],
    num_episodes: int,
    seeds: int | Sequence[int] = 5,
    mesh: Mesh | None = None,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    vmap_size: int = 1,
    progress: Progress | None = None,
) -> StudyResult:
    """Run every learner on every model under every seed.

    Args:
        learners: Each makes a learner from (campaign, num_episodes), as the built-in classes do.
        seeds: How many (0, 1, ...), or which. Learners share seeds, so comparisons are paired.
        mesh: Devices, in any number of processes, to share the built-in learners' seeds.
        checkpoint: A file that keeps each finished run. If it exists, the study resumes from it,
            and may now have other seeds.
        vmap_size: Seeds that each accelerator runs together. The default leaves it to the schedule.
        progress: Called as `progress(runs done, total)`.
    """
    checks.check_key(key)
    ends, vmap_size = checkpoints(num_episodes), checks.count("vmap_size", vmap_size)
    num_episodes, seeds = int(ends[-1]), _check_seeds(seeds)
    made = _make_learners(models, learners, num_episodes)
    settings: dict[str, Any] = {
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "num_episodes": num_episodes,
        "seeds": seeds,
        "vmap_size": vmap_size,
        "x64": bool(checks.float_type() == np.float64),
        "models": {name: fingerprint(model) for name, model in models.items()},
        "learners": {
            name: fingerprint([made[m, name] for m in sorted(models)]) for name in learners
        },
    }
    optimum = {name: float(plan(model).value) for name, model in models.items()}
    result = _resume(checkpoint, settings) or StudyResult(ends, {}, optimum, settings["key"], [])
    devices.check_agreement(mesh, "study", fingerprint([settings, sorted(result.regret)]))

    runs = [(model, name, seed) for model, name in made for seed in seeds]
    # The checkpoint keeps the runs of seeds that are not asked for this time.
    settings["seeds"] = list(dict.fromkeys([*seeds, *(seed for _, _, seed in result.regret)]))
    others = len(result.regret.keys() - set(runs))
    report = progress or (lambda done, total: None)
    report(len(result.regret) - others, len(runs))
    for (model, name), learner in made.items():
        left = [seed for seed in seeds if (model, name, seed) not in result.regret]
        curves = _curves(key, models[model], learner, ends, left, vmap_size, mesh)
        for seed, curve in zip(left, curves, strict=True):
            result.regret[model, name, seed] = curve
            if versions() not in result.versions:
                result.versions.append(versions())
            if checkpoint is not None and devices.writes(mesh):
                write_checkpoint(checkpoint, settings, result)
            report(len(result.regret) - others, len(runs))
    return dataclasses.replace(result, regret={run: result.regret[run] for run in runs})


def _curves(
    key: chex.PRNGKey,
    model: Model,
    learner: Any,
    ends: np.ndarray,
    seeds: list[int],
    vmap_size: int,
    mesh: Mesh | None,
) -> Iterator[np.ndarray]:
    """Each seed's regret, in order."""
    if not (seeds and compiles(learner)):
        for seed in seeds:
            yield learn(jax.random.fold_in(key, seed), model, learner, int(ends[-1])).regret
        return

    def run(key: chex.PRNGKey) -> tuple[Any, Any]:
        result = learn(key, model, learner, int(ends[-1]))
        return result.regret, result.state.dropped

    lanes = vmap_size if vmap_size > 1 else None
    for regret, dropped in Runs(key, run).each(np.array(seeds, np.uint32), 0, mesh, lanes):
        check_dropped(dropped, learner._dropped_because)
        yield from regret.astype(np.float64)


def _check_seeds(seeds: Any) -> list[int]:
    if np.ndim(seeds) == 0:
        return list(range(checks.count("seeds", seeds)))
    checked = [checks.count("seeds", seed, 0) for seed in seeds]
    if not checked or len(set(checked)) < len(checked) or max(checked) >= 2**32:
        raise ValueError(f"seeds: got {checked!r:.80}, expected distinct numbers below 2**32.")
    return checked


def _make_learners(models: Any, learners: Any, num_episodes: int) -> dict[Any, Any]:
    """Make and check them all now, so that a long study cannot fail late on its input."""
    for label, named in (("models", models), ("learners", learners)):
        if not (isinstance(named, Mapping) and named and all(isinstance(k, str) for k in named)):
            raise ValueError(f"{label}: got {named!r:.60}, expected a dict from names to {label}.")
    made = {}
    for model_name, model in models.items():
        check_model(model)
        for name, make in learners.items():
            if not callable(make):
                raise ValueError(
                    f"learners: {name!r} must make a learner from (campaign, num_episodes). Pass "
                    "a class such as ib.learners.LikelihoodUcb, or a function."
                )
            made[model_name, name] = make(model.campaign, num_episodes)
            check_run(model, made[model_name, name])
    return made


def _resume(path: str | os.PathLike[str] | None, settings: dict[str, Any]) -> StudyResult | None:
    if path is None:
        return None
    check_writable(path)
    if not Path(path).expanduser().exists():
        return None
    stored, result = read_checkpoint(path)
    differing = [
        name for name in settings if name != "seeds" and stored.get(name) != settings[name]
    ]
    if differing:
        raise ValueError(
            f"{path}: is the checkpoint of a study with other settings "
            f"({', '.join(differing)}). It is untouched; restore them, or give another path."
        )
    return result
