import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = {
    "_jax": 0,
    "_linalg": 1,
    "_labels": 1,
    "_data": 2,
    "_optimize": 2,
    "seismic": 2,
    "shapes": 1,
    "_reduce": 3,
    "_marginal": 4,
    "_models": 4,
    "_noise": 4,
    "_forward": 5,
    "_problem": 6,
    "_search": 7,
    "_uncertainty": 7,
    "_batch": 8,
    "_result": 9,
    "_fit": 10,
    "_curve_fit": 11,
    "_design": 11,
    "plots": 12,
    "_cli": 12,
    "__main__": 13,
}


def _imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in ((prefix + alias.name).split(".") for alias in node.names):
                if parts[0] == "varpro_jax":  # the package itself has all up to fitting
                    yield parts[1] if parts[1:] and parts[1] in LAYERS else "_design"


def test_a_layer_imports_only_from_below():
    package = ROOT / "varpro_jax"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for other in set(_imported_layers(path)) - {layer}:
            assert LAYERS[other] < LAYERS[layer], path
            assert other != "seismic" or layer == "_cli", path


def _module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_modules_import_each_other_even_inside_a_function_or_for_types():
    paths = {_module_name(path): path for path in (ROOT / "varpro_jax").rglob("*.py")}
    imports = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                members = [f"{node.module}.{alias.name}" for alias in node.names]
                imports[name] |= {own if own in paths else node.module for own in members}
            elif isinstance(node, ast.Import):
                imports[name] |= {alias.name for alias in node.names}
    graphlib.TopologicalSorter(imports).prepare()  # its error lists the cycle
