"""The files that a command writes: checking them before the fit, and saving its picture."""

from __future__ import annotations

import io
import itertools
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jaxgps._errors import InputError
from jaxgps._io.inputs import require_not_input, same_file
from jaxgps._io.outputs import replaceable
from jaxgps._results.drawing.style import require_pyplot
from jaxgps._runtime.atomic import writable, write_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".tif", ".tiff")
# These lead to ordinary files where the shell has redirected the streams.
_STANDARD_INPUT, _STANDARD_OUTPUT = Path("/dev/stdin"), Path("/dev/stdout")


def _check_picture(path: str) -> None:
    if Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {path} must end in .png, .pdf or .svg.")
    require_pyplot()


def _require_distinct(outputs: dict[str, Path], inputs: list[str]) -> None:
    """`outputs` has each path under the words that name it in a message."""
    sources = [_STANDARD_INPUT if name == "-" else Path(name).expanduser() for name in inputs]
    for (label, path), source in itertools.product(outputs.items(), sources):
        if same_file(path, source):
            raise InputError(
                f"This command reads {source}, so {label} may not write to it. Name another file."
            )
    for first, second in itertools.combinations(outputs, 2):
        if same_file(outputs[first], outputs[second]):
            raise InputError(
                f"{first} and {second} would both write to {outputs[first]}. Give each its own "
                "file."
            )


def check(arguments: Namespace, inputs: list[str]) -> None:
    """Refuse an output that would be lost or would destroy a file. The fit may take long."""
    if arguments.plot is not None:
        _check_picture(arguments.plot)
    outputs = {
        f"--{flag}": writable(path)
        for flag in ("save", "report", "plot")
        if (path := vars(arguments).get(flag)) is not None
    }
    redirected = {"standard output": _STANDARD_OUTPUT} if _STANDARD_OUTPUT.is_file() else {}
    _require_distinct(outputs | redirected, inputs)
    for flag, path in outputs.items():
        if flag != "--plot":
            replaceable(path, (), arguments.overwrite)


def save_picture(axes: Axes, path: str, fingerprints: Iterable[str] = ()) -> None:
    """`fingerprints` are those of the files that the fit read."""
    target, content = writable(path), io.BytesIO()
    require_not_input(target, fingerprints)
    cast("Figure", axes.figure).savefig(content, format=target.suffix[1:].lower(), dpi=200)
    write_whole(target, content.getvalue())
