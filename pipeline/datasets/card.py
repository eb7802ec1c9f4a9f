"""An export's dataset card."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa
import yaml

import lobofit
from manifests.schema import ACCEPTED, STATUSES
from manifests.snapshot import Snapshot
from manifests.storage import Place
from pipeline.datasets.selection import in_config
from pipeline.execution.record import records
from pipeline.markdown import markdown_table
from pipeline.where import Where

_TERMS = ("licence", "credit")
_POPULATION = {"licence": "CC0 (MakeHuman data)", "credit": "Anny body model, NAVER Corp. (Apache-2.0 code)"}


def _entries(run: Place, used: Mapping[str, set[str]]) -> dict[tuple[str, str], Any]:
    """By kind and name, each input's entry in the latest record that has it. A population's stands for its bodies."""
    entries: dict[tuple[str, str], Any] = {}
    unknown = {kind: set(names) for kind, names in used.items()}
    for config in (record["config"] for record in records(run)):
        for kind, names in unknown.items():
            populations = {name for name, entry in config[kind].items() if entry.get("population")}
            entry_names = {name: name if name in config[kind] else name.rpartition("/")[0] for name in names}
            known = {name: key for name, key in entry_names.items() if key == name or key in populations}
            wanted = set(known.values())
            for name, entry in config[kind].items():
                if name in wanted:
                    entries.setdefault((kind[:-1], name), entry)
            names -= {name for name, key in known.items() if key in config[kind]}
        # The rest pose and a garment's own clip need no entry.
        unknown["poses"] -= {"rest", "cache", *(entry.get("clip") for entry in config["garments"].values())}
        if not any(unknown.values()):
            break
    return entries


def _credits(run: Place, used: Mapping[str, set[str]]) -> list[tuple[str, ...]]:
    """Inputs with the same terms share a line."""
    entries = _entries(run, used)
    for name, entry in [(name, entry) for (kind, name), entry in entries.items() if kind == "garment"]:
        entries["source of", name] = entry["source"]
        for wearer, own in {"": entry, **entry.get("overrides", {})}.items():
            for number, layer in enumerate(own["layers"]):
                if layer.get("source"):
                    entries["source of", f"{name} layer {number}" + f" on {wearer}" * bool(wearer)] = layer["source"]
        for avatar, own in entry.get("overrides", {}).items():
            for kind, usual, other in [("garment", entry, own), ("source of", entry["source"], own["source"])]:
                if any(other[key] != usual[key] for key in _TERMS):
                    entries[kind, f"{name} on {avatar}"] = other
    lines: dict[tuple[str, ...], list[str]] = {}
    for (kind, name), entry in entries.items():
        known = _POPULATION if entry.get("population") else {}
        terms = (entry[key] or known.get(key, "not stated") for key in _TERMS)
        lines.setdefault((kind, *terms), []).append(name)
    return [(kind, ", ".join(names), *terms) for (kind, *terms), names in lines.items()]


def _counted(tables: Iterable[pa.Table], by: Sequence[str]) -> Counter[tuple[str, ...]]:
    counts = Counter[tuple[str, ...]]()
    for table in tables:
        for *key, count in (row.values() for row in table.group_by(by).aggregate([([], "count_all")]).to_pylist()):
            counts[tuple(key)] += count
    return counts


def _yields(run: Snapshot, rows: pa.Table, where: Where) -> str:
    by = ["garment", "pose"]
    made, exported = _counted(in_config(run, where)([*by, "status"]), [*by, "status"]), _counted([rows], by)
    lines = []
    for key in sorted({key[:2] for key in made}):
        counts = {status: made[*key, status] for status in STATUSES}
        share = 1000 * counts[ACCEPTED] // sum(counts.values()) / 10  # rounded down, so that 100% is all
        cell = f"{counts[ACCEPTED]:,} of {sum(counts.values()):,} so far" if run.backlog else f"{share:g}%"
        lines.append([*key, *(f"{count:,}" for count in counts.values()), cell, f"{exported[key]:,}"])
    return markdown_table(["Garment", "Pose", *map(str.capitalize, STATUSES), "Yield", "Exported"], lines)


def card(run: Snapshot, rows: pa.Table, kind: str, split_by: str, counts: Mapping[str, int], where: Where) -> str:
    """`rows` are those exported, and `counts` how many are in each split."""
    files = [{"split": split, "path": f"data/{split}-*"} for split, count in counts.items() if count]
    header = yaml.safe_dump({"license": "other", "configs": [{"config_name": "default", "data_files": files}]})
    used = {f"{name}s": set(rows[name].unique().to_pylist()) for name in ("garment", "avatar", "pose")}
    positions = (
        "`positions`, flat float32" if kind == "parquet" else "`positions.npy`, float32, beside a `json` of the rest"
    )
    chosen = f"\n{markdown_table(['Only rows where'], [[text] for text in where.conditions])}\n" * bool(
        where.conditions
    )
    unfinished = f"\n**{run.backlog}**\n" if run.backlog else ""
    if run.backlog.stale:
        unfinished += f"Those rows are included, so two versions of one {split_by} may be in different splits.\n"
    return f"""---
{header}---

# Refitted garments

Made by LoBoFit {lobofit.__version__}. The garments were refitted to each body.
A row's `cloth` says whether it was then draped or simulated under gravity.
{unfinished}
{markdown_table(["Split", "Samples"], [(split, f"{count:,}") for split, count in counts.items()])}

Splits are by {split_by}: none is in two of them.
{chosen}
## Yield

Each layer of an outfit is a row, and an outfit is left out whole if any layer is. Rejected rows tend to be the
hardest poses and bodies, so a garment or pose with a low yield is biased towards its easy cases.

{_yields(run, rows, where)}

## Each sample

- {positions}: x, y and z of each vertex, in the units and axes of the run's meshes.
- `garment`, `layer`, `avatar`, `pose`, `frame`, `status`, and the run's metrics. Ratios are shares of the triangles or
  vertices, lengths are metres and angles are degrees.
  - `new_intersection_ratio`: cloth that crosses cloth where its source does not. `self_intersection_ratio` counts all.
  - `sunk_ratio`: triangles that pass through the body by design. No other metric counts them.
  - In a pose, against the rest fit: `area_ratio`, `stretch` and `squash`; `wrinkling`, in 1/m; and `slip`.
  - A draped or simulated row has its rest fit's `wrinkle_error`, `shear_error`, `fit_error` and `cycle_error`, unless
    it has no `area_ratio`.
- The paths of NPZ files that samples share. The last four are null where the run did not record them.
  - `topology`: the garment's `faces` (F, 3) and, if it has any, `uvs` (F, 3, 2).
  - `body`: the posed body's `vertices` (W, 3) and `faces`.
  - `source`: `source_positions` (V, 3), `pinned` (V,), `parts` (V,), `part_names`, and `material`: density, stretch,
    bending and friction, in SI units.
  - `rig`: `body_rest_vertices` (W, 3), `body_weights` (W, J), `rest_joints` (J, 3), `joint_parents`, `joint_names`,
    `metres_per_unit`, `up`, and an SMPL body's `smpl_betas`.
  - `skeleton`: `joints` (J, 3) and `joint_rotations` (J, 3, 3); an SMPL body's `smpl_pose` and `smpl_trans`; an AMASS
    motion's `amass_pose` and `amass_trans`.
  - `rest`: `weights` (V, J), and `rest_positions` (V, 3) unless the row is itself at rest.

Weights are CSR matrices, stored as `NAME.data`, `NAME.indices`, `NAME.indptr` and `NAME.shape`. A point x at rest is
posed as the sum over joints j of `weights[j] * (joint_rotations[j] @ (x - rest_joints[j]) + joints[j])`.

## Licences and credit

The samples derive from these inputs, and their terms apply.

{markdown_table(["Input", "Names", "Licence", "Credit"], _credits(run.folder, used))}
"""
