"""An export's dataset card."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa
import yaml

import lobofit
from manifests.schema import ACCEPTED, STATUSES
from manifests.snapshot import Snapshot
from manifests.splits import SPLITS
from manifests.storage import Place
from pipeline.datasets.entries import recorded_entries
from pipeline.datasets.options import Options
from pipeline.datasets.selection import in_config, sequences_left_out
from pipeline.datasets.shards import features
from pipeline.datasets.splitting import Tally
from pipeline.markdown import markdown_table
from pipeline.where import Where

_TERMS = ("licence", "credit")
_MOST_GARMENTS = 200  # with lines of their own. More are counted by entry.
_POPULATION = {"licence": "CC0 (MakeHuman data)", "credit": "Anny body model, NAVER Corp. (Apache-2.0 code)"}


def _credits(run: Place, used: Mapping[str, set[str]]) -> list[tuple[str, ...]]:
    """Inputs with the same terms share a line."""
    entries = recorded_entries(run, used)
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
        known = _POPULATION if entry.get("population") and not entry["mesh"] else {}
        terms = (entry[key] or known.get(key, "not stated") for key in _TERMS)
        lines.setdefault((kind, *terms), []).append(name)
    return [(kind, ", ".join(names), *terms) for (kind, *terms), names in lines.items()]


def _counted(tables: Iterable[pa.Table], by: Sequence[str]) -> Counter[tuple[str, ...]]:
    counts = Counter[tuple[str, ...]]()
    for table in tables:
        for *key, count in (row.values() for row in table.group_by(by).aggregate([([], "count_all")]).to_pylist()):
            counts[tuple(key)] += count
    return counts


def _by_entry(counts: Counter[tuple[str, ...]]) -> Counter[tuple[str, ...]]:
    merged = Counter[tuple[str, ...]]()
    for (garment, *others), count in counts.items():
        merged[garment.partition("/")[0], *others] += count
    return merged


def _splits(options: Options, tally: Tally) -> str:
    unit = "piece, known by its file's contents," if options.split_by == "garment" else "avatar"
    text = f"Splits are by {options.split_by}: no {unit} is in two of them."
    if options.hold_out:
        table = markdown_table(["Held out"], [[name] for name in options.hold_out])
        text = f"{table}\n\nThose are the test split. No {unit} is in both train and validation."
    return f"{text} {tally.omission(options.splitting)}" if tally.left_out else text


def _yields(run: Snapshot, rows: pa.Table, where: Where) -> str:
    by = ["garment", "pose"]
    made, exported = _counted(in_config(run, where)([*by, "status"]), [*by, "status"]), _counted([rows], by)
    if len({key[0] for key in made}) > _MOST_GARMENTS:
        made, exported = _by_entry(made), _by_entry(exported)
    lines = []
    for key in sorted({key[:2] for key in made}):
        counts = {status: made[*key, status] for status in STATUSES}
        share = 1000 * counts[ACCEPTED] // sum(counts.values()) / 10  # rounded down, so that 100% is all
        cell = f"{counts[ACCEPTED]:,} of {sum(counts.values()):,} so far" if run.backlog else f"{share:g}%"
        lines.append([*key, *(f"{count:,}" for count in counts.values()), cell, f"{exported[key]:,}"])
    return markdown_table(["Garment", "Pose", *map(str.capitalize, STATUSES), "Yield", "Exported"], lines)


def card(run: Snapshot, rows: pa.Table, options: Options, tally: Tally) -> str:
    """`rows` are those exported."""
    kind = options.format
    unit = options.split_by
    where = Where.of(options.where)
    counts = {split: tally.rows[split] for split in SPLITS}
    files = [{"split": split, "path": f"data/{split}-*"} for split, count in counts.items() if count]
    configs = [{"config_name": "default", "data_files": files}]
    header = yaml.safe_dump({"license": "other", "configs": configs, "dataset_info": {"features": features(kind)}})
    space = "metres with Y up" if options.canonical else "the units and axes of the run's meshes"
    joints = "one for each role, on every avatar" if options.canonical else "each avatar's own"
    used = {f"{name}s": set(rows[name].unique().to_pylist()) for name in ("garment", "avatar", "pose")}
    positions = (
        "`positions`, flat float32" if kind == "parquet" else "`positions.npy`, float32, beside a `json` of the rest"
    )
    chosen = f"\n{markdown_table(['Only rows where'], [[text] for text in where.conditions])}\n" * bool(
        where.conditions
    )
    unfinished = f"\n**{run.backlog}**\n" if run.backlog else ""
    if run.backlog.stale:
        unfinished += f"Those rows are included, so two versions of one {unit} may be in different splits.\n"
    return f"""---
{header}---

# Refitted garments

Made by LoBoFit {lobofit.__version__}. The garments were refitted to each body.
A row's `cloth` says whether it was then draped or simulated under gravity.
{unfinished}
{markdown_table(["Split", "Samples"], [(split, f"{count:,}") for split, count in counts.items()])}

{_splits(options, tally)}
{chosen}
## Yield

Each layer of an outfit is a row, and an outfit is left out whole if any layer is. Rejected rows tend to be the
hardest poses and bodies, so a garment or pose with a low yield is biased towards its easy cases.
{sequences_left_out(run, where)}

{_yields(run, rows, where)}

## Each sample

- {positions}: x, y and z of each vertex, in {space}.
- `garment_parameters` and `avatar_parameters`, as JSON: the layer's fabric, ease and length, and the body's shape.
- `garment`, `layer`, `avatar`, `pose`, `frame`, `status`, and the run's metrics. Ratios are shares of the triangles or
  vertices, lengths are metres and angles are degrees.
  - `new_intersection_ratio`: cloth that crosses cloth where its source does not. `self_intersection_ratio` counts all.
  - `sunk_ratio`: triangles that pass through the body by design. No other metric counts them.
  - `pinched`: triangles caught where a body that was not mended passes through itself. They count as no fault.
  - In a pose, against the rest fit: `area_ratio`, `stretch` and `squash`; `wrinkling`, in 1/m; and `slip`.
  - In a sequence: `pop`, the largest jolt of a vertex; and `sequence_status`, the verdict on all of its frames.
  - A draped or simulated row has its rest fit's `wrinkle_error`, `shear_error`, `fit_error` and `cycle_error`, unless
    it has no `area_ratio`.
- The paths of NPZ files that samples share. The last four are null where the run did not record them.
  - `topology`: the garment's `faces` (F, 3) and, if it has any, `uvs` (F, 3, 2).
  - `body`: the posed body's `vertices` (W, 3) and `faces`.
  - `source`: `source_positions` (V, 3), `pinned` (V,), `parts` (V,), `part_names`, and `material`: density, stretch,
    bending and friction, in SI units.
  - `rig`: `body_rest_vertices` (W, 3), `body_weights` (W, J), `rest_joints` (J, 3), `joint_parents`, `joint_names`,
    `joint_roles` (J,), `role_joints`, `metres_per_unit`, `up`, `to_canonical` (4, 4), and an SMPL body's `smpl_betas`.
    The J joints are {joints}.
  - `skeleton`: `joints` (J, 3) and `joint_rotations` (J, 3, 3); an SMPL body's `smpl_pose` and `smpl_trans`; an AMASS
    motion's `amass_pose` and `amass_trans`.
  - `rest`: `weights` (V, J), and `rest_positions` (V, 3) unless the row is itself at rest.

Weights are CSR matrices, stored as `NAME.data`, `NAME.indices`, `NAME.indptr` and `NAME.shape`. A point x at rest is
posed as the sum over joints j of `weights[j] * (joint_rotations[j] @ (x - rest_joints[j]) + joints[j])`.

## Licences and credit

The samples derive from these inputs, and their terms apply.

{markdown_table(["Input", "Names", "Licence", "Credit"], _credits(run.folder, used))}
"""
