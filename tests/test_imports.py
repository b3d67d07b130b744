"""The package's layers: imports run downwards only, and never in a circle."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "lajax"
LAYERS = [
    "checks",
    "extras",
    "signals",
    "target",
    "models",
    "surrogate",
    "kernel",
    "results",
    "sampler",
    "plots",
    "integrations",
    "cli",
    "__main__",
]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py") if name_of(path) != "lajax"}


def imports(path):
    """Every module of lajax that `path` imports, in functions too."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import."
            members = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {member if member in MODULES else node.module for member in members}
    return {name for name in found if name.partition(".")[0] == "lajax"}


GRAPH = {name: imports(path) for name, path in MODULES.items()}


def height(module):
    return LAYERS.index(module.split(".")[1]) if "." in module else len(LAYERS)


def test_no_import_runs_upwards():
    assert GRAPH["lajax.sampler.sample"] >= {"lajax.sampler.verdict", "lajax.results.result"}
    assert [(a, b) for a in GRAPH for b in GRAPH[a] if height(b) > height(a)] == []


def test_no_import_runs_in_a_circle():
    graphlib.TopologicalSorter(GRAPH).prepare()


def test_few_modules_lie_loose():
    assert len(list(PACKAGE.glob("[!_]*.py"))) <= 4


def test_jax_waits_for_the_first_name_that_needs_it():
    script = """
import sys, lajax
assert "sample" in dir(lajax) and not hasattr(lajax, "__wrapped__")
assert "jax" not in sys.modules and "numpy" not in sys.modules
assert lajax.kernel.state.LAState and lajax.plots.calls and not hasattr(lajax, "smaple")
from lajax import *
assert run is lajax.run is lajax.kernel.run.run
"""
    subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent, check=True)
