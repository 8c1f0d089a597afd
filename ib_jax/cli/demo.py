"""`ib-jax demo`."""

import argparse
from typing import Any

from ib_jax import learners
from ib_jax.cli import common, learn, runtime
from ib_jax.cli.plan import describe
from ib_jax.examples import example_model
from ib_jax.files.models import plain
from ib_jax.planning.plan import plan
from ib_jax.studies.streaming import stream

_MODEL = "fatigue-10"
_WORTH_OPTIMISING = 1_000_000  # Episodes.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_run(parser, 100_000)
    common.add_plot(parser, "the regret curves and the learnt bids", "demo.png")


def run(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    common.check_files(args, (), ("plot",))
    if args.episodes >= _WORTH_OPTIMISING:
        return _demonstrate(args)
    with runtime.hasty_compilation():
        return _demonstrate(args)


def _demonstrate(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    model, report = example_model(_MODEL), common.progress("planning and simulating")
    best = plan(model)
    planned, plan_text = describe(model, best.policy, plain(best.value))
    total = stream(
        common.key_from(args),
        model,
        best.policy,
        args.episodes,
        runtime.all_devices(),
        progress=report,
    )
    estimate = total.pamm(pool_rate=True)
    truth = float((total.wins * model.beta * estimate.identified).sum()) / args.episodes
    learnt, learn_text = learn.compare(
        args, model, list(learners.BY_NAME), planned["simple_policies"]
    )
    simulated = {"utility": total.utility, "effect": plain(estimate.effect), "true_effect": truth}
    summary = (
        f"In the built-in model {_MODEL}, an ad is worth less soon after another, and its\n"
        f"conversions come late.\n\n{plan_text}\n\n"
        f"{args.episodes:,} simulated users earn {total.utility:.4g} each. From wins and "
        "conversion times alone,\nPAMM puts the conversions caused per user at "
        f"{estimate.effect:.3f} (standard error {estimate.effect_se:.2g}).\n"
        f"The truth is {truth:.3f}.\n\n"
        f"{learn_text}"
    )
    return {"model": _MODEL, "plan": planned, "simulate": simulated, "learn": learnt}, summary
