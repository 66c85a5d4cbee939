"""A folder of finished chunks, from which a run resumes.

Format 1: `run.json` holds {"format", "configuration"}, and "traces" if there are own estimators.
Each chunk is a NumPy archive without pickles, named `<scenario>-<role>-<first data set>.npz`.
"""

import dataclasses
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgps
from jaxgps._errors import InputError, listing, warn
from jaxgps._inference.bootstrap import BOOTSTRAPS
from jaxgps._methods.estimation import Choices
from jaxgps._nuisance.densities import NORMAL, ExposureModel, Likelihood
from jaxgps._runtime.atomic import UNFINISHED, replace_whole, write_whole
from jaxgps._runtime.compiling import Effort, run
from jaxgps._runtime.devices import find_devices
from jaxgps._runtime.settings import own_settings
from jaxgps.simulation._engine import Chunk, Plan
from jaxgps.simulation._own import OwnEstimator, own_batch
from jaxgps.simulation._scenarios import DRAWS_HASHED, MAIN, Source, fingerprint

FORMAT = 1


def _density_print(model: ExposureModel) -> list[Any]:
    """A user's density is known by a few of its values."""
    if not isinstance(model, Likelihood):
        return [model.name]
    with own_settings():
        shape = jnp.asarray(model.density.shape, float) + 0.3
        values = model.log_pdf(jnp.array([0.2, 0.7, 3.0]), jnp.array(0.4), shape)
    return [model.name, *(f"{value:.6e}" for value in np.asarray(values))]


def _method_print(choices: Choices) -> dict[str, Any]:
    """Format 1 lists five options for every method. Others appear where they were changed."""
    method, resampled = choices.method, choices.variance in BOOTSTRAPS
    listed = {
        "density": NORMAL,
        "strata": None,
        "trim": None,
        "moments": 1,
        "leverage_correction": True,
    }
    options: dict[str, Any] = listed | {
        field.name: getattr(method.stored(), field.name)
        for field in dataclasses.fields(method)
        if getattr(method, field.name) != field.default
    }
    return {
        "method": method.name,
        "variance": choices.variance,
        "family": choices.outcome.model.name,
        **options | {"density": _density_print(options["density"])},
        "replicates": choices.resamples.replicates if resampled else None,
    }


def _own_print(estimator: OwnEstimator, source: Source) -> dict[str, Any]:
    """A user's function is known by what it gives on a few data sets, to six digits."""
    which = source.parameters, 0, MAIN, np.arange(DRAWS_HASHED)
    found = jax.device_get(
        run(own_batch, (estimator, source.generate), which, find_devices(None)[0], Effort.ONE_CORE)
    )
    return {name: [f"{v:.5e}" for v in np.ravel(values)] for name, values in found.items()}


def traces(plan: Plan) -> dict[str, list[str]]:
    """Of users' functions, to show a change that a few data sets do not.

    They are listed under the versions that made them, since others may trace the same function
    anew.
    """
    found = [
        each.trace(source).portable_digest
        for source, listed in zip(plan.sources, plan.choices, strict=True)
        for each in listed
        if isinstance(each, OwnEstimator)
    ]
    return {f"jaxgps {jaxgps.__version__}, jax {jax.__version__}": found} if found else {}


def configuration(plan: Plan) -> dict[str, Any]:
    """Everything that the results depend on."""
    corrected = [
        [each.method.estimator(each.outcome.model, 1).jackknife for each in listed]
        for listed in map(plan.built_in, range(len(plan.sources)))
    ]
    return ({"jackknife": corrected} if np.any(corrected) else {}) | {
        "scenarios": [fingerprint(source) for source in plan.sources],
        "methods": [
            _method_print(each) if isinstance(each, Choices) else _own_print(each, plan.sources[0])
            for each in plan.choices[0]
        ],
        "datasets": plan.datasets,
        "reference_datasets": plan.reference_datasets,
        "seed": plan.seed,
    }


def holds(folder: str | os.PathLike[str], wanted: dict[str, Any]) -> bool:
    """Whether a run with this configuration was begun there."""
    try:
        saved = json.loads((Path(folder) / "run.json").read_text())
        return saved["configuration"] == json.loads(json.dumps(wanted))
    except (OSError, ValueError, KeyError, TypeError):
        return False


class Store:
    def __init__(
        self,
        folder: str | os.PathLike[str],
        configuration: dict[str, Any],
        traces: dict[str, list[str]],
    ) -> None:
        self._traces = traces
        self.folder = Path(folder)
        manifest = self.folder / "run.json"
        contents = {"format": FORMAT, "configuration": configuration}
        text = json.dumps(contents | ({"traces": traces} if traces else {}), indent=1)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if manifest.exists():
                self._check(manifest, json.loads(text)["configuration"])
            elif any(path.suffix != UNFINISHED for path in self.folder.iterdir()):
                raise InputError(f"{self.folder} holds other files. Name a new or empty folder.")
            else:
                replace_whole(manifest, text.encode())
        except OSError as error:
            raise InputError(
                f"Cannot use the folder {self.folder}: {error}. Name another."
            ) from error

    def _check(self, manifest: Path, wanted: dict[str, Any]) -> None:
        try:
            saved = json.loads(manifest.read_text())
            newer, found = saved["format"] > FORMAT, dict(saved["configuration"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{manifest} does not describe a run. Name another folder.") from None
        if newer:
            raise InputError(f"{self.folder} was written by a newer jaxgps. Upgrade to resume it.")
        if differing := sorted(key for key in wanted | found if wanted.get(key) != found.get(key)):
            raise InputError(
                f"{self.folder} holds a run with another configuration ({listing(differing)}), and "
                "was left as it is. Name another folder, or repeat the settings in its run.json."
            )
        if any(saved.get("traces", {}).get(k, own) != own for k, own in self._traces.items()):
            raise InputError(
                f"{self.folder} holds a run in which a function among the methods took other "
                "steps, or read other values, and was left as it is. Name another folder."
            )

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / f"{chunk.scenario}-{chunk.role}-{chunk.start}.npz"

    def save(self, chunk: Chunk, arrays: dict[str, Any]) -> None:
        np.savez(content := io.BytesIO(), **arrays)
        write_whole(self._path(chunk), content.getvalue())

    def load(self, chunk: Chunk) -> dict[str, np.ndarray] | None:
        path = self._path(chunk)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file:
                return dict(np.load(file, allow_pickle=False))
        except (ValueError, EOFError, zipfile.BadZipFile):
            warn(f"{path} is damaged, so its data sets are run again.")
            return None
