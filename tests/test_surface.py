"""What is released: names, signatures, flags, and the direction of imports."""

import ast
import dataclasses
import inspect
from pathlib import Path

import ib_jax as ib
from ib_jax.cli.main import _parser

ROOT = Path(__file__).parents[1]
RESULTS = (
    ib.planning.plan.Plan,
    ib.planning.budget.BudgetPlan,
    ib.planning.evaluate.Outcomes,
    ib.estimators.likelihood.attribution.Attribution,
    ib.studies.learn.LearnResult,
    ib.studies.power.Power,
    ib.studies.results.StudyResult,
    ib.advice.advise.Advice,
    ib.environment.Observation,
    ib.environment.Trajectories,
)


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if not parameter.name.startswith("_") and parameter.name != "self":
            where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
            default = (
                ""
                if parameter.default is parameter.empty
                else f" = {parameter.default!r}".partition(" at 0x")[0]
            )
            yield f"{name}({where}: {parameter.name}{default})"


def describe(name, value):
    yield name
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif not inspect.isclass(value):
        yield from parameters(name, value)
    elif not issubclass(value, Warning):
        fields = (
            [field.name for field in dataclasses.fields(value)]
            if dataclasses.is_dataclass(value)
            else []
        )
        if fields and value not in (*RESULTS, ib.Episodes, ib.Estimate, ib.Summary):
            yield from parameters(name, value)
        for member in sorted({*dir(value), *fields}):
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isroutine(getattr(value, member, None)):
                    yield from parameters(f"{name}.{member}", getattr(value, member))


def surface():
    yield from describe("ib", ib)
    for result in RESULTS:
        yield from describe(result.__name__, result)
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            assert action.help, f"{command} {action.dest} has no help"
            yield from (
                f"ib-jax {command} {flag}" for flag in action.option_strings or [action.metavar]
            )


def test_the_public_surface_is_pinned():
    pinned, found = (
        set((ROOT / "tests/samples/surface.txt").read_text().splitlines()),
        set(surface()),
    )
    assert not pinned - found, "these are released, and must keep working"
    assert not found - pinned, "these would be released for good: add them to surface.txt"


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    modules = [ib, *(value for name in ib.__all__ if inspect.ismodule(value := getattr(ib, name)))]
    assert [name for module in modules for name in module.__all__ if f"`{name}" not in page] == []


LAYERS = [
    "_core",
    "markets auctions delays",
    "audience intensity model examples episodes",
    "planning policies simulation estimators",
    "learners",
    "files",
    "studies",
    "tables",
    "logs",
    "advice",
    "plots environment gymnax",
    "cli __init__ __main__",
]


def test_imports_point_one_way():
    layer = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
    kernel = {"planning": 0, "policies": 0, "simulation": 1, "estimators": 2}
    for path in (ROOT / "ib_jax").rglob("*.py"):
        own = path.relative_to(ROOT / "ib_jax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ib_jax"):
                for used in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert layer[used] <= layer[own], f"{path} imports {used}"
                    if own in kernel and used in kernel:
                        assert kernel[own] == kernel[used], f"{path} imports {used}"
