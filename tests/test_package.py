import ast
import inspect
import re
from pathlib import Path

import pytest

import varpro_jax as vp
from varpro_jax import plots, seismic, shapes

ROOT = Path(__file__).parents[1]
LAYERS = {
    "_jax": 0,
    "_linalg": 1,
    "_labels": 1,
    "_data": 2,
    "_optimize": 2,
    "seismic": 2,
    "shapes": 0,
    "_reduce": 3,
    "_models": 4,
    "_noise": 4,
    "_problem": 5,
    "_search": 6,
    "_uncertainty": 6,
    "_fit": 7,
    "_design": 8,
    "plots": 9,
    "_cli": 9,
    "__main__": 10,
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


def _signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def public_api():
    """One line for each public name, as docs/api.md lists them."""
    for prefix, module in (("vp", vp), ("seismic", seismic), ("shapes", shapes), ("plots", plots)):
        for name in module.__all__:
            value = getattr(module, name)
            if value in (vp.Fit, vp.Solution, vp.Status, vp.ConvergenceWarning):
                fields = getattr(value, "__members__", getattr(value, "__dataclass_fields__", {}))
                yield f"{prefix}.{name}: {', '.join(f for f in fields if f[0] != '_')}".strip(": ")
            else:
                call = value.__init__ if inspect.isclass(value) else value
                yield f"{prefix}.{name}{_signature(call)}"
    for owner in (vp.Fit, vp.Noise, seismic.Helmholtz):
        for name in (name for name in vars(owner) if name[0] != "_"):
            if inspect.isfunction(method := getattr(owner, name)):
                yield f"{owner.__name__}.{name}{_signature(method)}"


def test_the_public_names_and_signatures_are_those_in_the_reference():
    text = (ROOT / "docs" / "api.md").read_text()
    assert sorted(re.findall(r"^\| `(.*?)` \|", text, re.M)) == sorted(public_api())


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text()
]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[] if p.name == "README.md" else pytest.mark.slow, id=p.name)
        for p in PAGES
    ],
)
def test_the_examples_on_a_page_run_and_converge(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
        exec(block, names)
    results = [value for value in names.values() if hasattr(value, "status")]
    assert results and all(result.success.all() for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_draws(path, monkeypatch):
    nbclient, nbformat = (pytest.importorskip(name) for name in ("nbclient", "nbformat"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)
