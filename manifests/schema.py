"""The manifest's columns. They are public: a later version may add to them, and must read every earlier one."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

VERSION = 1
ACCEPTED, REJECTED, FAILED = STATUSES = ("accepted", "rejected", "failed")
UNFINISHED = "unfinished"  # a sequence that is not yet written whole, so that its pops are not known
KEY = ("garment", "layer", "avatar", "pose", "frame")
# Lower is better in each.
METRICS = (
    "self_intersection_ratio",
    "penetration_ratio",
    "crossing_ratio",
    "wrinkle_error",
    "shear_error",
    "fit_error",
    "cycle_error",
    "flicker",
    "stretch",
    "standoff",
    "swallowed",
    "seam_gap",
    "slip",
    "pinched",
    "pop",
)
# With the figures that describe a result, or are not better for being lower.
MEASURES = (*METRICS, "new_intersection_ratio", "sunk_ratio", "squash", "area_ratio", "wrinkling")
# A draped or simulated row has its rest fit's. One with no `area_ratio` is older, and counts its folds in them.
SHAPE_ERRORS = ("wrinkle_error", "shear_error", "fit_error", "cycle_error")
FILES = ("mesh", "body", "preview", "source_preview")
FINGERPRINTS = ("solve_fingerprint", "judge_fingerprint", "write_fingerprint")
_VERSION_KEY = b"lobofit.manifest_version"

SCHEMA = pa.schema(
    [
        ("id", pa.string()),
        ("garment", pa.string()),
        ("layer", pa.int32()),
        ("avatar", pa.string()),
        ("pose", pa.string()),
        ("frame", pa.int32()),
        ("status", pa.string()),
        ("reason", pa.string()),
        *((name, pa.string()) for name in ("judged", "judged_reason", "past_limits", "review", "review_reason")),
        ("sequence_status", pa.string()),
        ("in_config", pa.bool_()),
        ("notes", pa.string()),
        *((name, pa.string()) for name in (*FILES, "solve", "dressed", "sequence", "sequence_preview")),
        *((name, pa.string()) for name in ("marks", "rig", "skeleton", "source", "rest_mesh")),
        *((name, pa.string()) for name in ("files", "sequence_files", "mesh_hash")),
        ("mesh_bytes", pa.int64()),
        ("vertices", pa.int32()),
        *(
            (name, pa.float64())
            for name in (*METRICS, "squash", "cloth_speed", "source_self_intersection_ratio", "source_flicker")
        ),
        *((name, pa.float64()) for name in ("new_intersection_ratio", "sunk_ratio", "area_ratio", "wrinkling")),
        ("runtime_s", pa.float64()),
        ("batch_size", pa.int32()),
        ("pose_flagged", pa.bool_()),
        ("pose_depth", pa.float64()),
        ("pose_change", pa.float64()),
        ("fps", pa.float64()),
        ("fit", pa.string()),
        ("cloth", pa.string()),
        ("avatar_parameters", pa.string()),
        ("garment_parameters", pa.string()),
        ("solver", pa.string()),
        ("solver_version", pa.int32()),
        ("device", pa.string()),
        ("machine", pa.string()),
        *((name, pa.string()) for name in ("garment_hash", "piece_hash", "avatar_hash", "input_hash", "fingerprint")),
        *((name, pa.string()) for name in FINGERPRINTS),
        ("recorded_at", pa.timestamp("us", tz="UTC")),
    ],
    metadata={_VERSION_KEY: str(VERSION).encode()},
)

Row = dict[str, Any]


class ManifestError(ValueError):
    """A run folder that cannot be used. The message says which, and why."""


def digest(*parts: object) -> str:
    """Sixteen hex digits that stand for some JSON values."""
    return hashlib.blake2b(json.dumps(parts, sort_keys=True).encode(), digest_size=8).hexdigest()


def row_id(garment: str, layer: int, avatar: str, pose: str, frame: int) -> str:
    text = f"{garment}\0{layer}\0{avatar}\0{pose}\0{frame}"
    return hashlib.blake2b(text.encode(errors="surrogateescape"), digest_size=8).hexdigest()


def numbers(digests: Sequence[str | None]) -> NDArray[np.uint64]:
    """Hex digests as integers, which take a tenth of the memory."""
    return np.frombuffer(bytes.fromhex("".join(digest or "0" * 16 for digest in digests)), ">u8").astype(np.uint64)


def among(values: NDArray[np.integer], ordered: NDArray[np.integer]) -> NDArray[np.bool_]:
    """`np.isin`, for a large array that is already sorted."""
    if not len(ordered):
        return np.zeros(len(values), bool)
    return ordered[np.searchsorted(ordered, values).clip(0, len(ordered) - 1)] == values


def label(row: Mapping[str, Any]) -> str:
    layer = f" layer {row['layer']}" if row["layer"] else ""
    pose = "" if (row["pose"], row["frame"]) == ("rest", 0) else f", {row['pose']} {row['frame']}"
    return f"{row['garment']}{layer} on {row['avatar']}{pose}"


def to_table(rows: Sequence[Row]) -> pa.Table:
    return pa.Table.from_pylist(rows, schema=SCHEMA)


def with_columns(table: pa.Table, **columns: Any) -> pa.Table:
    """A table with other values in some of its columns."""
    for name, values in columns.items():
        field = SCHEMA.field(name)
        values = values if isinstance(values, pa.ChunkedArray) else pa.array(values, field.type)
        table = table.set_column(table.column_names.index(name), field, values)
    return table


def upgraded(table: pa.Table, source: str, columns: Sequence[str] = SCHEMA.names) -> pa.Table:
    """Some columns of a stored table, in today's schema. A column that it lacks is null."""
    version = int((table.schema.metadata or {}).get(_VERSION_KEY, VERSION))
    if version > VERSION:
        raise ManifestError(f"{source}: its format is version {version}, and this LoBoFit reads {VERSION}. Upgrade.")
    if missing := [name for name in (*KEY, "status") if name not in table.column_names]:
        raise ManifestError(f"{source}: it is not a manifest, having no column {', '.join(missing)}.")
    if "id" in columns and "id" not in table.column_names:
        table = table.append_column("id", [[row_id(**key) for key in table.select(KEY).to_pylist()]])
    schema = pa.schema(map(SCHEMA.field, columns), SCHEMA.metadata)
    stored = dict(zip(table.column_names, table.columns, strict=True))
    arrays = [stored[f.name].cast(f.type) if f.name in stored else pa.nulls(len(table), f.type) for f in schema]
    return pa.Table.from_arrays(arrays, schema=schema)
