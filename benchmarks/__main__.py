"""Runs benchmark suites, and rewrites their tables and figures in docs/."""

import argparse
import importlib

from benchmarks import common

SUITES = {
    "speed": "each kernel beside its baselines (docs/performance.md)",
    "scale": "streaming, long horizons and learning time (docs/performance.md)",
    "accuracy": "the estimators' error and coverage (docs/estimators.md)",
    "regret": "the learners' regret (docs/learning.md)",
    "paper": "the paper's claims, with figures (docs/experiments.md)",
}

parser = argparse.ArgumentParser(
    prog="python -m benchmarks",
    description=__doc__,
    epilog="\n".join(f"{name:9} {purpose}" for name, purpose in SUITES.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("suites", nargs="*", metavar="SUITE[.PART]", help="default: speed scale")
requests = [name.partition(".") for name in parser.parse_args().suites or ["speed", "scale"]]
if unknown := [suite for suite, _, _ in requests if suite not in SUITES]:
    parser.error(f"unknown suite {unknown[0]!r}; choose from {', '.join(SUITES)}")
common.use_every_core()
for suite, _, wanted in requests:
    parts = {part.__name__: part for part in importlib.import_module(f"benchmarks.{suite}").PARTS}
    if wanted and wanted not in parts:
        parser.error(f"{suite} has no part {wanted!r}; choose from {', '.join(parts)}")
    for name in [wanted] if wanted else parts:
        print(f"{suite}.{name}", flush=True)
        try:
            parts[name]()
        except common.MissingReferenceError as reason:
            print(f"skipped: {reason}")
