"""Reading a velocity model, and a window of it."""

import re
import zipfile
from pathlib import Path

import numpy as np

from varpro_jax._cli.machine import CommandError
from varpro_jax._cli.output import DAMAGED_ARRAYS

_MOST_VALUES = 10**9  # in a file


def _load(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """The velocity and any spacing. Sizes are checked from the headers, before anything is read."""
    if not zipfile.is_zipfile(path):
        return np.load(path, mmap_mode="r", allow_pickle=False), None
    with np.load(path, allow_pickle=False) as file:
        names = {name.lower(): name for name in file.files}
        others = [name for key, name in names.items() if key != "spacing"]
        if "velocity" not in names and len(others) != 1:
            raise CommandError(f"{path} needs an array named 'velocity'. It has {file.files}.")
        if sum(entry.file_size for entry in file.zip.infolist()) > 4 * _MOST_VALUES:
            raise CommandError(f"{path} unpacks to over 4 GB. Save a part of it, or use .npy.")
        velocity = file[names.get("velocity") or others[0]]
        return velocity, file[names["spacing"]] if "spacing" in names else None


def _window(text: str, shape: tuple[int, ...]) -> tuple[slice, ...]:
    match = re.fullmatch(r"(\d*):(\d*),(\d*):(\d*)", text.replace(" ", ""))
    if not match:
        raise CommandError(
            f"--window must be ROW:ROW,COLUMN:COLUMN, as in 0:201,400:701, got {text!r}."
        )
    slices = []
    for axis, (name, size) in enumerate(zip(("rows", "columns"), shape, strict=True)):
        start, stop = int(match[2 * axis + 1] or 0), int(match[2 * axis + 2] or size)
        if not start < stop <= size:
            raise CommandError(
                f"--window asks for {name} {start}:{stop}, but the model has 0:{size}."
            )
        slices.append(slice(start, stop))
    return tuple(slices)


def cut(velocity: np.ndarray, window: str | None) -> np.ndarray:
    return velocity if window is None else velocity[_window(window, velocity.shape)]


def read_velocity(path: Path) -> tuple[np.ndarray, float | None]:
    """The model (nz, nx), which may still be on disk, and its spacing if the file has one."""
    try:
        velocity, spacing = _load(path)
    except OSError as error:
        raise CommandError(f"Cannot read {path}: {error.strerror or error}.") from None
    except DAMAGED_ARRAYS:
        raise CommandError(f"{path} is not a whole .npy or .npz file of numbers.") from None
    if (
        not isinstance(velocity, np.ndarray)
        or velocity.ndim != 2
        or velocity.dtype.kind not in "fiu"
    ):
        found = f"{np.asarray(velocity).dtype} of shape {np.shape(velocity)}"
        raise CommandError(f"{path} must hold real velocities of shape (nz, nx), but has {found}.")
    if spacing is None:
        return velocity, None
    values = np.unique(spacing)
    if values.dtype.kind not in "fiu" or values.size != 1 or not 0 < values[0] < np.inf:
        raise CommandError(f"The spacing in {path} must be one positive number, got {spacing}.")
    return velocity, float(values[0])
