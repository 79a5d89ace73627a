import ast
import json
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax._cli
from varpro_jax._cli.checkpoint import Checkpoint
from varpro_jax._cli.descent import Inversion
from varpro_jax._cli.machine import CommandError
from varpro_jax._cli.output import Run

SETTINGS = {"size": "small", "seed": 0, "steps": 4, "shape": [24, 24]}
X0 = np.array([-1.2, 1.0, 0.5])


def rosenbrock(x, a):
    return jnp.sum(a * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


class Killed(Exception):
    pass


def opened(folder, resume=False, settings=SETTINGS, command="fwi-variance"):
    run = Run(command, folder, jax.devices()[0])
    run.can_draw = False
    return Checkpoint(run, settings, resume)


def invert(folder, resume=False, saves=np.inf, a=10.0):
    """A run of four steps, which is killed after so many saves."""
    checkpoint, count = opened(folder, resume), iter(range(1, 99))

    def save():
        Checkpoint.save(checkpoint)
        if next(count) >= saves:
            raise Killed

    checkpoint.save = save
    inversion = Inversion(rosenbrock, lambda x: float(np.linalg.norm(x - 1)), checkpoint, 1, 4)
    found = inversion.descend("only", X0, a)
    checkpoint.run.finish(SETTINGS, {}, {}, "", steps={"only": found.steps})
    return found


@pytest.fixture
def unfinished(tmp_path):
    with pytest.raises(Killed):
        invert(tmp_path, saves=2)
    return tmp_path


def test_a_descent_resumes_with_its_history(unfinished):
    resumed, whole = invert(unfinished, resume=True), invert(unfinished / "whole")
    np.testing.assert_allclose(resumed.x, whole.x, rtol=1e-12, equal_nan=False)
    np.testing.assert_allclose(resumed.errors, whole.errors, rtol=1e-12, equal_nan=False)
    assert resumed.steps == 4


@pytest.mark.parametrize("changed", ["solver", "misfit"])
def test_a_history_from_another_version_is_dropped_and_the_steps_kept(changed, unfinished, capsys):
    before = dict(np.load(unfinished / "checkpoint.npz"))
    if changed == "solver":
        np.savez(unfinished / "checkpoint.npz", **before, **{"only.solver.more": 1})
    found = invert(unfinished, resume=True, a=10.0 if changed == "solver" else 20.0)
    assert found.steps == 4 and np.array_equal(found.errors[:3], before["only.errors"])
    assert np.array_equal(found.x0, before["only.x"]) and "empty L-BFGS" in capsys.readouterr().out


@pytest.mark.parametrize("newer", ["result.json", "checkpoint.npz"])
def test_the_guard_reads_contents_and_not_dates(newer, tmp_path):
    invert(tmp_path)
    os.utime(tmp_path / newer, (2**32, 2**32))
    with pytest.raises(Killed):
        invert(tmp_path, saves=2)  # a finished run may be replaced
    os.utime(tmp_path / newer, (2**32, 2**32))
    with pytest.raises(CommandError, match="unfinished"):
        opened(tmp_path)


@pytest.mark.parametrize("result", [b"", b"[]", b"\xff", b'{"settings": {}, "command": "design"}'])
def test_another_result_does_not_finish_a_run(result, unfinished):
    (unfinished / "result.json").write_bytes(result)
    with pytest.raises(CommandError, match="unfinished"):
        opened(unfinished)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (SETTINGS | {"seed": 1, "shape": [9, 9]}, ": --seed was 0 and is now 1. "),
        (SETTINGS | {"seed": 1, "steps": 5}, "now 1; --steps was 4 and is now 5"),
        (SETTINGS | {"quality": None}, "quality was not set and is now None"),
        ({"size": "small", "seed": 0, "steps": 4}, "shape was [24, 24] and is now not set"),
    ],
)
def test_a_refusal_names_what_differs(settings, message, unfinished):
    with pytest.raises(CommandError) as refusal:
        opened(unfinished, True, settings)
    assert message in str(refusal.value)


def test_a_refusal_names_the_command_and_the_precision(unfinished):
    with pytest.raises(CommandError, match="the command was fwi-variance and is now fwi-source"):
        opened(unfinished, True, {}, "fwi-source")
    with jax.enable_x64(False), pytest.raises(CommandError, match="--precision was 64 and is now"):
        opened(unfinished, True)


@pytest.mark.parametrize("resume", [False, True])
def test_a_damaged_or_newer_checkpoint_is_left_alone(resume, tmp_path):
    (tmp_path / "checkpoint.npz").write_bytes(b"PK")
    with pytest.raises(CommandError, match="damaged"):
        opened(tmp_path, resume)
    np.savez(tmp_path / "checkpoint.npz", format_version=4)
    with pytest.raises(CommandError, match="format 4"):
        opened(tmp_path, resume)


def test_format_1_is_read_with_its_steps(tmp_path):
    shutil.copy(Path(__file__).with_name("checkpoint_format_1.npz"), tmp_path / "checkpoint.npz")
    old = np.load(tmp_path / "checkpoint.npz")
    settings = json.loads(str(old["header"]))["settings"]
    del settings["x64"]
    with pytest.raises(CommandError, match="unfinished"):
        opened(tmp_path, False, settings)
    (descent,) = opened(tmp_path, True, settings).descents.values()
    assert descent.steps == 2 and np.array_equal(descent.x, old["estimated.points"][2])


def test_format_2_of_the_last_release_resumes_with_its_history(tmp_path, capsys):
    """That release wrote the file after three steps, and went on to this x."""
    shutil.copy(Path(__file__).with_name("checkpoint_format_2.npz"), tmp_path / "checkpoint.npz")
    found = invert(tmp_path, resume=True)
    assert found.steps == 4 and "empty L-BFGS" not in capsys.readouterr().out
    np.testing.assert_allclose(found.x, [-0.889113592, 0.899662186, 0.833615779], rtol=1e-7)


def test_results_are_strict_json(tmp_path):
    errors = {"a": np.nan, "b": np.float32(np.inf), "c": 1.5}
    opened(tmp_path).run.finish({}, errors, {}, "", noise={"dof": (-np.inf, jnp.array([np.nan]))})
    found = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert found["errors"] == {"a": None, "b": None, "c": 1.5}
    assert found["noise"] == {"dof": [None, [None]]}


def test_the_commands_import_public_names_only():
    for path in Path(varpro_jax._cli.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    name = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")
                    assert "._" not in name or name.startswith("varpro_jax._cli."), path
