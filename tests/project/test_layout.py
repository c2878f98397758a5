import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[2]
LEVELS = {
    "_support": 0,
    "filters": 1,
    "video": 1,
    "tables": 2,
    "texture": 2,
    "scoring": 3,
    "restoration": 3,
    "model": 4,
    "jobs": 5,
    "experiments": 6,
    "cli": 7,
}


def imports():
    """(importing package, imported module, imported name), within dyntex."""
    for path in (ROOT / "dyntex").glob("*/**/*.py"):
        package = path.parent.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join(package))
                if module.startswith("dyntex."):
                    yield from ((package[1], module, alias.name) for alias in node.names)


def test_imports_point_one_way():
    crossings = {(package, module.split(".")[1]) for package, module, _ in imports()}
    assert {package for package, _ in crossings} == set(LEVELS)
    assert not [pair for pair in crossings if pair[0] != pair[1] and LEVELS[pair[1]] >= LEVELS[pair[0]]]


def test_no_module_imports_anothers_private_name():
    assert not [(module, name) for _, module, name in imports() if name.startswith("_")]


def test_no_stage_of_restoration_imports_from_a_later_one():
    stages = ["preprocess", "background", "latent", "upsample", "concealment", "detail", "training"]
    for number, stage in enumerate(stages):
        paths = list((ROOT / "dyntex" / "restoration" / stage).glob("*.py"))
        nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
        used = {
            node.module.split(".")[0]
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module
        }
        assert used and used.isdisjoint(stages[number + 1 :]), stage


def test_each_class_name_is_defined_once():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "dyntex").rglob("*.py")]
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]
