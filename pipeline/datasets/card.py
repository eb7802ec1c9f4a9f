"""An export's dataset card."""

from collections.abc import Mapping
from typing import Any

import yaml

import lobofit
from manifests.storage import Place
from pipeline.execution.record import records
from pipeline.markdown import markdown_table

_POPULATION = {"licence": "CC0 (MakeHuman data)", "credit": "Anny body model, NAVER Corp. (Apache-2.0 code)"}


def _credits(run: Place, used: Mapping[str, set[str]]) -> list[tuple[str, ...]]:
    """Inputs with the same terms share a line. A later run's word on an input replaces an earlier one's."""
    entries: dict[tuple[str, str], Any] = {}
    for config in (record["config"] for record in records(run)):
        for kind, names in used.items():
            wanted = names | {name.rpartition("/")[0] for name in names}
            entries |= {(kind[:-1], name): entry for name, entry in config[kind].items() if name in wanted}
    entries |= {("source of", name): entry["source"] for (kind, name), entry in entries.items() if kind == "garment"}
    lines: dict[tuple[str, ...], list[str]] = {}
    for (kind, name), entry in entries.items():
        known = _POPULATION if entry.get("population") else {}
        terms = (entry[key] or known.get(key, "not stated") for key in ("licence", "credit"))
        lines.setdefault((kind, *terms), []).append(name)
    return [(kind, ", ".join(names), *terms) for (kind, *terms), names in lines.items()]


def card(run: Place, kind: str, split_by: str, counts: Mapping[str, int], used: Mapping[str, set[str]]) -> str:
    files = [{"split": split, "path": f"data/{split}-*"} for split, count in counts.items() if count]
    header = yaml.safe_dump({"license": "other", "configs": [{"config_name": "default", "data_files": files}]})
    positions = (
        "`positions`, flat float32" if kind == "parquet" else "`positions.npy`, float32, beside a `json` of the rest"
    )
    return f"""---
{header}---

# Refitted garments

Made by LoBoFit {lobofit.__version__}. The garments were refitted to each body.
A row's `cloth` says whether it was then draped or simulated under gravity.

{markdown_table(["Split", "Samples"], [(split, f"{count:,}") for split, count in counts.items()])}

Splits are by {split_by}: none is in two of them.

## Each sample

- {positions}: x, y and z of each vertex, in the units and axes of its avatar's file.
- `topology`: an NPZ file with the garment's `faces` (F, 3) and, if it has any, `uvs` (F, 3, 2).
- `body`: an NPZ file with the posed body's `vertices` and `faces`.
- `garment`, `layer`, `avatar`, `pose`, `frame`, and the run's metrics.

## Licences and credit

The samples derive from these inputs, and their terms apply.

{markdown_table(["Input", "Names", "Licence", "Credit"], _credits(run, used))}
"""
