"""What made a manifest's rows: the config, the input files, the versions and the machine.

A run has these in its records. A baseline keeps a copy, which holds only for the rows that it was written with.
"""

import json
from dataclasses import dataclass, field
from typing import Any

import pyarrow.compute as pc

from lobofit.errors import InputError, parsing
from manifests.layout import PROVENANCE, SNAPSHOT
from manifests.schema import ACCEPTED, REJECTED
from manifests.snapshot import Snapshot
from manifests.storage import Place
from pipeline.execution.record import records


@dataclass(frozen=True)
class Provenance:
    run: str  # where the rows were made
    config: dict[str, Any] = field(default_factory=dict)  # resolved; empty if it is not known
    files: dict[str, str] | None = None  # each input file's hash, by its path. Earlier releases recorded none.
    versions: dict[str, Any] = field(default_factory=dict)
    machine: dict[str, Any] = field(default_factory=dict)
    fault: str | None = None  # why the config could not be read


def provenance_of(manifest: Snapshot) -> Provenance:
    """A damaged record stops nothing, since the rows can be used without it."""
    if manifest.place.name != SNAPSHOT:
        return Provenance(manifest.address)
    try:
        return _kept(manifest) or _recorded(manifest)
    except InputError as error:
        return Provenance(manifest.address, fault=str(error))


def keep_provenance(provenance: Provenance, rows: Snapshot, baseline: Place) -> None:
    (baseline / PROVENANCE).write(json.dumps({"rows": _stamp(rows), **vars(provenance)}, indent=1).encode())


def _stamp(manifest: Snapshot) -> str:
    """How many rows there are, and when the last was recorded."""
    times = manifest.read(["recorded_at"], only_current=True)["recorded_at"]
    return f"{len(times)} until {pc.max(times).value}"


def _kept(baseline: Snapshot) -> Provenance | None:
    """None if the manifest was replaced without it, by an earlier release or by a command that was cut short."""
    place = baseline.folder / PROVENANCE
    if not place.exists():
        return None
    content = place.read()
    with parsing(str(place)):
        kept = json.loads(content)
        stamp = kept.pop("rows")
        provenance = Provenance(**kept)
    return provenance if stamp == _stamp(baseline) else None


def _recorded(run: Snapshot) -> Provenance:
    """The latest run's config, with the versions and machine of the latest that made any rows."""
    latest = maker = None
    for record in records(run.folder):
        latest = latest or record
        if {ACCEPTED, REJECTED} & set(record.get("outcome", {}).get("made", ())):
            maker = record
            break
    if latest is None:
        return Provenance(run.address)
    maker = maker or latest
    return Provenance(
        run.address, latest.get("config", {}), latest.get("files"), maker.get("versions", {}), maker.get("machine", {})
    )
