"""Rest fits, kept in the run's folder so that a pair's is solved once, whichever workers take its poses."""

import io
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, reading
from lobofit.io.npz import write_npz
from lobofit.model.settings import SOLVER_VERSION
from manifests.schema import digest
from manifests.storage import Place
from pipeline.config.schema import GarmentConfig
from pipeline.planning.inputs import Input


@dataclass(frozen=True)
class StoredFits:
    """Only ever a saving: a file that is missing or damaged is solved again, to the same bytes."""

    out: str
    garment: Input[GarmentConfig]
    device: str  # its type, since a GPU rounds differently

    def get(self, key: str) -> Array | None:
        with suppress(InputError), reading(str(place := self._place(key))):
            if place.exists():
                return np.load(io.BytesIO(place.read()))["positions"]
        return None

    def put(self, key: str, positions: Array) -> None:
        write_npz(content := io.BytesIO(), None, positions=positions)
        with suppress(OSError):
            self._place(key).write(content.getvalue())

    def _place(self, key: str) -> Place:
        name = digest(self.garment.content, self.garment.treatment, key, self.device, SOLVER_VERSION)
        return Place(self.out) / f"fits/{name[:2]}/{name[2:]}.npz"
