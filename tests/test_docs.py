"""The manual against the code. `mkdocs build --strict` checks its links."""

import inspect
import re
import typing
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import varpro_jax as vp
from varpro_jax import plots, seismic, shapes
from varpro_jax._reduce import Reduced

ROOT = Path(__file__).parents[1]
MODULES = {"vp": vp, "seismic": seismic, "shapes": shapes, "plots": plots}
EXPORTED = {
    f"{prefix}.{name}": getattr(module, name)
    for prefix, module in MODULES.items()
    for name in module.__all__
}


def _is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith("varpro_jax")


def _returned_classes():
    """The classes that are not exported, but that a public function or method of `Fit` returns."""
    for function in (*EXPORTED.values(), *vars(vp.Fit).values()):
        if inspect.isfunction(function) and not function.__name__.startswith("_"):
            hint = function.__annotations__.get("return")
            for kind in (hint, *typing.get_args(hint)):
                if _is_ours(kind) and kind not in EXPORTED.values():
                    yield Reduced if issubclass(kind, Reduced) else kind


OBJECTS = EXPORTED | {kind.__name__: kind for kind in _returned_classes()}


def _is_made_by_users(value):
    others = vp.Fit, vp.Solution, vp.Status, vp.ConvergenceWarning
    return value in EXPORTED.values() and value not in others


def _signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return found.replace(parameters=bare, return_annotation=found.empty)


def _arguments(kind):
    return set(_signature(kind.__init__).parameters) if _is_made_by_users(kind) else set()


def _declared(kind):
    fields = getattr(kind, "__dataclass_fields__", {})
    names = {*dir(kind), *vars(kind), *fields, *inspect.get_annotations(kind)}
    return {name for name in names if not name.startswith("_")}


def _members(kind):
    """What a class adds to its bases. Those of the solvers and models are internal interfaces."""
    inherited = {name for base in kind.__mro__[1:] for name in _declared(base)}
    return sorted(_declared(kind) - inherited - _arguments(kind))


def _section(kind, title):
    """The names that a docstring describes under "Args" or "Attributes"."""
    block = re.search(rf"^{title}:\n((?:    .*\n?)+)", inspect.cleandoc(kind.__doc__), re.M)
    entries = re.findall(r"^    (\w+(?:, \w+)*): \S", block[1] if block else "", re.M)
    return {name for entry in entries for name in entry.split(", ")}


def public_api():
    """Each row that docs/api.md must have, and whether a docstring describes it."""
    for name, value in OBJECTS.items():
        call = value.__init__ if inspect.isclass(value) else value
        signature = _signature(call) if _is_made_by_users(value) else ""
        # A dataclass or a named tuple with no docstring is given its signature as one.
        text = value.__doc__ or ""
        yield f"{name}{signature}", bool(text) and not text.startswith(f"{value.__name__}(")
        for member in _members(value) if inspect.isclass(value) else ():
            row, found = f"{value.__name__}.{member}", inspect.getattr_static(value, member, None)
            found = getattr(found, "method", found)  # Equinox wraps methods
            if inspect.isfunction(found):
                yield f"{row}{_signature(found)}", bool(found.__doc__)
            elif isinstance(found, property):
                yield row, bool(found.__doc__)
            else:
                yield row, member in _section(value, "Attributes")


def test_the_reference_has_one_row_with_a_purpose_for_each_public_name_and_attribute():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = re.findall(r"^\| `(.*?)` \| *[^| ].*\|$", text, re.M)
    public = [row for row, _ in public_api()]
    assert sorted(set(public) - set(listed)) == [], "These need a row in docs/api.md."
    assert sorted(listed) == sorted(public)


def test_a_docstring_describes_each_public_name_and_attribute():
    assert [row for row, is_described in public_api() if not is_described] == []


@pytest.mark.parametrize("name", [n for n, value in EXPORTED.items() if inspect.isclass(value)])
def test_a_docstring_describes_each_argument_of_a_class(name):
    """The arguments are kept as attributes, which have no rows of their own."""
    assert _arguments(EXPORTED[name]) == _section(EXPORTED[name], "Args")


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text("utf-8")
]
# A block of text that follows code at once is what that code prints.
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)
NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")


def _words_and_numbers(text):
    text = re.sub(r"after \d+ steps", "", text)  # which rounding can change
    return NUMBER.sub(" ", text).split(), [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[] if p.name == "README.md" else pytest.mark.slow, id=p.name)
        for p in PAGES
    ],
)
def test_the_examples_on_a_page_converge_and_print_what_it_shows(
    page, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, names)
        words, numbers = _words_and_numbers(capsys.readouterr().out)
        if shown:
            assert words == _words_and_numbers(shown)[0]
            assert numbers == pytest.approx(_words_and_numbers(shown)[1], rel=1e-5)
    plt.close("all")
    results = [value for value in names.values() if isinstance(value, vp.Fit | vp.Solution)]
    sound = [vp.Status.CONVERGED, vp.Status.SKIPPED]
    assert results and all(np.isin(result.status, sound).all() for result in results)
