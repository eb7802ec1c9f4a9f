"""What a run stores of the solver's work, in metres.

New limits, formats and previews start from each layer's result. Poses start from their pair's rest fit, whichever
worker solved it, and for whichever fabric. An outfit starts from its garments' own fits, whichever outfit needed them.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.model.result import Metrics, Result
from lobofit.model.settings import SOLVER_VERSION
from manifests.schema import digest
from manifests.storage import Place
from pipeline import rigs
from pipeline.planning.tasks import Job, Triple
from pipeline.planning.transient import raise_if_passing
from pipeline.worker.outputs import Outputs


class RestFit(NamedTuple):
    positions: Array  # (W, 3)
    cycle_errors: Array | None = None  # (L,) if some row has needed them


class FitAlone(NamedTuple):
    """One of an outfit's garments, alone on an avatar at rest."""

    key: str  # the garment's, among `LoadedOutfit.keys`
    fit: RestFit | None


@dataclass(frozen=True, eq=False)
class Solved:
    layers: list[Result]
    machine: str
    rest_fit: RestFit | None = None  # its pair's, if that is new and other rows will need it
    alone: tuple[FitAlone, ...] = ()  # likewise for an outfit's garments


def packed(result: Result, machine: str) -> bytes:
    """An NPZ file: each array under its field's name, those of a mapping as `field.key`, and the rest in `json`."""
    arrays, plain = {}, {"machine": machine, "metrics": asdict(result.metrics)}
    for name, value in ((f.name, getattr(result, f.name)) for f in fields(result) if f.name != "metrics"):
        if isinstance(value, np.ndarray):
            arrays[name] = value
        elif isinstance(value, Mapping):
            plain[name] = {}
            arrays |= {f"{name}.{key}": values for key, values in value.items()}
        else:
            plain[name] = value
    return rigs.packed(arrays | {"json": np.frombuffer(json.dumps(plain).encode(), np.uint8)})


def _unpacked(place: Place) -> tuple[Result, str]:
    arrays = rigs.unpacked(place)
    values: dict[str, Any] = json.loads(arrays.pop("json").tobytes())
    for name, array in arrays.items():
        field, _, key = name.partition(".")
        values[field] = values[field] | {key: array} if key else array
    machine, metrics = values.pop("machine"), Metrics(**values.pop("metrics"))
    notes = tuple(values.pop("notes", ()))
    return Result(metrics=metrics, notes=notes, **values), machine


def stored_solve(triple: Triple, job: Job) -> Solved | None:
    """None if any layer's is missing or damaged."""
    outputs = Outputs(job.out, run_id=job.run_id)
    paths = [triple.solve_path(job, layer) for layer in range(len(triple.garment.entry.layers))]
    try:
        found = [_unpacked(outputs.out / path) for path in paths] if all(map(outputs.has, paths)) else []
    except InputError as error:
        raise_if_passing(error)
        return None
    return Solved([result for result, _ in found], found[0][1]) if found else None


def stored_rest_fit(triple: Triple, job: Job, key: str | None = None) -> RestFit | None:
    """None if it is missing, damaged or cannot be read. It is then solved again, to the same bytes.

    With a `key`, it is that of one of the outfit's garments alone.
    """
    with suppress(InputError, OSError):
        arrays = rigs.unpacked(_rest_fit_place(triple, job, key))
        if "positions" in arrays:
            return RestFit(arrays["positions"], arrays.get("cycle_errors"))
    return None


def store_rest_fit(triple: Triple, job: Job, fit: RestFit, key: str | None = None) -> None:
    arrays = {name: values for name, values in fit._asdict().items() if values is not None}
    with suppress(OSError):
        _rest_fit_place(triple, job, key).write(rigs.packed(arrays))


def _rest_fit_place(triple: Triple, job: Job, key: str | None) -> Place:
    """Each type of device has its own, since a GPU rounds differently."""
    garment = [key] if key else [triple.garment.content, triple.garment.treatment]
    name = digest(*garment, triple.avatar.content, job.device, SOLVER_VERSION)
    return Place(job.out) / f"fits/{name[:2]}/{name[2:]}.npz"
