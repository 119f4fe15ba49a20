"""The source keeps its layout: no import circles, and one meaning for each class's name."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src"


@pytest.fixture(scope="module")
def modules():
    paths = (path for path in SOURCE.rglob("*.py") if "examples" not in path.parts)
    return {
        ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): (
            ast.parse(path.read_bytes())
        )
        for path in paths
    }


def imported(tree, modules):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in modules else node.module


def test_no_modules_import_each_other_even_for_types_or_inside_functions(modules):
    graph = {name: set(imported(tree, modules)) - {name} for name, tree in modules.items()}
    del graph["calibrant"]  # which loads its names on first use
    graphlib.TopologicalSorter(graph).prepare()


def test_no_two_classes_share_a_name(modules):
    homes = defaultdict(list)
    for name, tree in modules.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(name)
    shared = {name: places for name, places in homes.items() if len(places) > 1}
    assert shared.keys() <= {"Quantized"}, shared  # released in both sim.devs and sim.watershed
