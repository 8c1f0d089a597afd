"""Runs benchmark suites, and rewrites their tables and figures in docs/."""

import argparse
import importlib
import os
import sys
import time

from benchmarks import common, timing

SUITES = {
    "speed": "plain calls beside their baselines (docs/performance.md)",
    "scale": "time and memory of large runs (printed only)",
    "schedule": "the accelerator's schedule, and vmap beside lax.map (docs/performance.md)",
    "release": "speed beside the release unpacked in $IB_JAX_RELEASE (printed only)",
    "accuracy": "the estimators' error and coverage, and power (docs/estimators.md, studies.md)",
    "totals": "the total effect's bias and coverage on other data (docs/estimators.md)",
    "slow_delays": "the total's coverage when its delay is unknown (docs/estimators.md)",
    "regret": "the learners' regret (docs/learning.md)",
    "logs": "advice in worlds with a known truth, and its speed (docs/logs.md)",
    "paper": "the paper's claims, with figures (docs/experiments.md)",
}

parser = argparse.ArgumentParser(
    prog="python -m benchmarks",
    description=__doc__,
    epilog="\n".join(f"{name:11} {purpose}" for name, purpose in SUITES.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("suites", nargs="*", metavar="SUITE[.PART]", help="default: the first three")
parser.add_argument(
    "--shrink",
    type=int,
    metavar="N",
    help="a trial of the timing suites, with 1/N of the episodes or runs; it writes no table",
)
arguments = parser.parse_args()
if arguments.shrink is not None:
    if arguments.shrink < 1:
        parser.error(f"--shrink: {arguments.shrink} is less than 1")
    os.environ["IB_JAX_BENCH_SHRINK"] = str(arguments.shrink)  # Workers read it too.
requests = [name.partition(".") for name in arguments.suites or ["speed", "scale", "schedule"]]
if unknown := [suite for suite, _, _ in requests if suite not in SUITES]:
    parser.error(f"unknown suite {unknown[0]!r}; choose from {', '.join(SUITES)}")
failed = []
for suite, _, wanted in requests:
    module = importlib.import_module(f"benchmarks.{suite}")
    parts = {part.__name__: part for part in module.PARTS}
    if wanted and wanted not in parts:
        parser.error(f"{suite} has no part {wanted!r}; choose from {', '.join(parts)}")
    for name in [wanted] if wanted else parts:
        print(f"{suite}.{name}", flush=True)
        start = time.perf_counter()
        try:
            parts[name]()
        except common.MissingReferenceError as reason:
            print(f"skipped: {reason}")
        except timing.DisagreementError as reason:
            failed.append(f"{suite}.{name}")
            print(f"failed: {reason}")
        print(f"{suite}.{name} took {time.perf_counter() - start:.0f} s", flush=True)
for suite in dict.fromkeys(suite for suite, _, _ in requests):
    if finish := getattr(sys.modules[f"benchmarks.{suite}"], "finish", None):
        finish()
if failed:
    sys.exit(f"Outputs disagreed in {', '.join(failed)}.")
