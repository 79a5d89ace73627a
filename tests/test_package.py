import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = {
    "_linalg": 0,
    "_optimize": 1,
    "_reduction": 2,
    "_models": 3,
    "_noise": 3,
    "_fitting": 4,
    "_cli": 5,
}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_below(layer):
    paths = list((ROOT / "varpro_jax" / layer).rglob("*.py"))
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    used = {module.split(".")[1] for module in modules if module.startswith("varpro_jax.")}
    assert used and all(LAYERS[other] < LAYERS[layer] for other in used - {layer})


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
def test_the_examples_on_a_page_run_and_converge(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
        exec(block, names)
    results = [value for value in names.values() if hasattr(value, "status")]
    assert results and all(result.success.all() for result in results)
