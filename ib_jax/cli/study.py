"""`ib-jax study`."""

import argparse
import json
from pathlib import Path
from typing import Any

import jax

from ib_jax import learners, plots
from ib_jax.cli import common, runtime
from ib_jax.cli.learn import LEARNER_HELP, learner_name
from ib_jax.files.atomic import write_csv
from ib_jax.studies.results import StudyResult
from ib_jax.studies.study import study

_TABLE_FORMAT = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help=common.MODEL_HELP)
    parser.add_argument(
        "--learner",
        type=learner_name,
        action="append",
        metavar="NAME",
        help=f"{LEARNER_HELP}; repeat for several (default: both)",
    )
    common.add_run(parser, 100_000)
    parser.add_argument(
        "--seeds",
        type=common.whole_number,
        default=5,
        metavar="K",
        help="runs of each learner on each model (default 5)",
    )
    parser.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="keep finished runs here, and resume from it if it exists",
    )
    parser.add_argument("--table", metavar="FILE", help="write every regret curve as CSV")
    parser.add_argument(
        "--vmap-size",
        type=common.whole_number,
        default=1,
        metavar="K",
        help="seeds that each device runs together (default 1, the fastest on a CPU)",
    )
    common.add_plot(parser, "the mean regret curves", "study.png")
    group = parser.add_argument_group("several processes (run the same command in each)")
    group.add_argument(
        "--coordinator", metavar="HOST:PORT", help="the address on which process 0 listens"
    )
    group.add_argument(
        "--num-processes", type=common.whole_number, metavar="P", help="how many there are"
    )
    group.add_argument(
        "--process-id",
        type=lambda text: common.whole_number(text, 0),
        metavar="I",
        help="this one, from 0",
    )


def run(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    common.check_files(args, ("models",), ("checkpoint", "table", "plot"))
    _join(args)
    stems = [Path(path).stem for path in args.models]
    names = stems if len(set(stems)) == len(stems) else args.models
    result = study(
        common.key_from(args),
        {name: common.open_model(path) for name, path in zip(names, args.models, strict=True)},
        {name: learners.BY_NAME[name] for name in args.learner or learners.BY_NAME},
        args.episodes,
        args.seeds,
        runtime.all_devices(),
        checkpoint=args.checkpoint,
        vmap_size=args.vmap_size,
        progress=common.progress("study", "runs"),
    )
    if jax.process_index() == 0:
        if args.table is not None:
            _write_table(result, args.table)
        if args.plot is not None:
            plots.save_figure(plots.study(result), args.plot)
    summary = result.summary()
    final = [row for row in result.table() if row["episodes"] == args.episodes]
    document = {"summary": summary, "runs": final, "seed": args.seed, "versions": result.versions}
    table = [
        (
            row["model"],
            row["learner"],
            f"{row['regret']:,.1f}",
            common.percent(row["share"]),
            " to ".join(common.percent(row[end]) for end in ("share_low", "share_high")),
        )
        for row in summary
    ]
    header = "model", "learner", "mean regret", "of the optimum", "95% interval"
    software = "; ".join(", ".join(f"{k} {v}" for k, v in used.items()) for used in result.versions)
    return document, (
        f"{args.episodes:,} episodes, {args.seeds} runs each from --seed {args.seed}:\n"
        f"{common.columns(header, table, 2)}\n{software}"
    )


def _join(args: argparse.Namespace) -> None:
    given = [x is not None for x in (args.coordinator, args.num_processes, args.process_id)]
    if not any(given):
        return
    if not all(given) or args.process_id >= args.num_processes:
        raise ValueError(
            "--coordinator, --num-processes and --process-id go together, and the id must be "
            "below the number."
        )
    if not args.coordinator.rpartition(":")[2].isdigit() or ":" not in args.coordinator:
        raise ValueError(f"--coordinator: got {args.coordinator!r}, expected HOST:PORT.")
    # Without the last two, JAX listens on every interface and probes for a cloud cluster.
    jax.distributed.initialize(
        args.coordinator,
        args.num_processes,
        args.process_id,
        coordinator_bind_address=args.coordinator,
        cluster_detection_method="deactivate",
    )


def _write_table(result: StudyResult, path: str) -> None:
    origin = {
        "key": json.dumps(result.key),
        "versions": json.dumps(result.versions),
        "format": _TABLE_FORMAT,
    }
    rows = [row | origin for row in result.table()]
    write_csv(path, [rows[0], *(row.values() for row in rows)])
