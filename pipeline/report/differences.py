"""What differs between how a baseline and a run were made."""

import json
import posixpath
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from lobofit.errors import listed
from lobofit.model.settings import FIT_EXCEPT
from manifests.snapshot import Snapshot
from pipeline.provenance import Provenance, provenance_of
from pipeline.words import counted

Key = tuple[str, ...]  # a path into a config
Changes = dict[Key, tuple[str, str]]  # the baseline's value and the run's, as text

_ENTRIES = ("garments", "avatars", "poses")
_OF_EACH_RUN = ("out", "shard")  # keys that differ as a matter of course
_IN_ROWS: dict[str, Key] = {  # columns that say how rows were made, even where no config was kept
    "solver_version": ("versions", "solver"),
    "solver": ("solver",),
    "device": ("device",),
}
_MOST_APART = 5  # entries with the same change. More of them share a line.
_LONGEST_VALUE = 300  # characters
_UNSET = "unset"


class Difference(NamedTuple):
    name: str  # a config's key, a version, or an input file
    before: str
    after: str

    def __str__(self) -> str:
        return f"{self.name}: {self.before} -> {self.after}"


@dataclass(frozen=True)
class Differences:
    found: list[Difference]
    notes: list[str]  # what could not be compared, or that nothing differs
    baseline_run: str  # where the baseline's rows were made


def differences(baseline: Snapshot, run: Snapshot) -> Differences:
    before, after = provenance_of(baseline), provenance_of(run)
    changes: Changes = {}
    notes = [*_gaps("The baseline", before), *_gaps("This run", after)]
    complete = not notes
    if before.config and after.config:
        changes, moved = _config_changes(before, after)
        notes += [f"{counted(moved, 'input')} moved, with the same bytes."] * bool(moved)
    for section in ("versions", "machine"):
        old, new = getattr(before, section), getattr(after, section)
        changes |= {(section, key): (str(old[key]), str(new[key])) for key in old if new.get(key, old[key]) != old[key]}
    changes |= {key: values for key, values in _row_changes(baseline, run) if key not in changes}
    if before.files is None or after.files is None:
        changes |= {key: values for key, values in _mesh_changes(baseline, run) if key not in changes}
    found = [*_grouped(changes), *_changed_files(before.files or {}, after.files or {})]
    if complete and not found:
        notes.append("The config, the input files and the versions are the same as the baseline's.")
    return Differences(found, notes, before.run)


def _gaps(side: str, provenance: Provenance) -> Iterator[str]:
    if provenance.fault:
        yield f"{side} has no config to compare: {provenance.fault}"
    elif not provenance.config:
        cause = "an earlier release made it, or only its manifest was kept"
        yield f"{side} has no config to compare: {cause}. Changed settings cannot be named."
    elif provenance.files is None:
        yield f"{side} has no hashes of its input files, so of those only changed meshes can be named."


def _config_changes(before: Provenance, after: Provenance) -> tuple[Changes, int]:
    """The keys that differ, and how many other files have only moved."""
    changes: Changes = {}
    moved = set()
    for key, old, new in _unequal((), before.config, after.config):
        if key[0] in _OF_EACH_RUN:
            continue
        if (content := _content(old, before)) and content == _content(new, after):
            moved.add(new)
        elif key[0] in _ENTRIES and len(key) == 2:
            changes[key] = ("absent", "added") if old is None else ("present", "removed")
        else:
            changes[key] = _shown(old), _shown(new)
    own = {key: values for key, values in changes.items() if values not in map(changes.get, _inherited_from(key))}
    return own, len(moved)


def _unequal(key: Key, old: Any, new: Any) -> Iterator[tuple[Key, Any, Any]]:
    """The leaves that differ. A key that one release lacks is equal to an empty value, or to false."""
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        if _is_entry(old) or _is_entry(new):
            old, new = _as_typed(old, new), _as_typed(new, old)
        for name in old | new:
            if (name in old and name in new) or _is_set(old.get(name, new.get(name))):
                yield from _unequal((*key, name), old.get(name), new.get(name))
    elif _is_list_of_entries(old) and _is_list_of_entries(new) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _unequal((*key, str(index)), *pair)
    else:
        yield key, old, new


def _is_entry(tree: dict[str, Any]) -> bool:
    """Whether it is a garment, layer or avatar that has `typed`, and not a mapping of users' names."""
    return "typed" in tree and "allow_outside" in tree


def _as_typed(entry: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """With its fabric and draws as they were given, if both sides recorded that. A pattern is known by its matches."""
    hidden = {"typed", "mesh"} if "matches" in entry and "matches" in other else {"typed"}
    typed = entry.get("typed", {}) if "typed" in other else {}
    return {name: value for name, value in entry.items() if name not in hidden} | typed


def _is_set(value: Any) -> bool:
    return value is not False and value not in (None, [], {})


def _is_list_of_entries(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _content(value: Any, provenance: Provenance) -> tuple[bool, str] | None:
    """For a value that names an input file: whether it is after `except:`, and the file's hash."""
    if isinstance(value, str) and (sha := (provenance.files or {}).get(value.removeprefix(FIT_EXCEPT))):
        return value.startswith(FIT_EXCEPT), sha
    return None


def _inherited_from(key: Key) -> Iterator[Key]:
    """A resolved config repeats the run's values in each garment and pose, and a garment's in its parts."""
    match key:
        case ("poses", _, "drape" | "clear_limbs" as name):
            yield (name,)
        case ("garments", _, "settings", *inner):
            yield tuple(inner)
        case ("garments", garment, "layers" | "overrides", _, *inner) if inner:
            yield (outer := ("garments", garment, *inner))
            yield from _inherited_from(outer)


def _shown(value: Any) -> str:
    def pruned(tree: Any) -> Any:
        if isinstance(tree, dict):
            return {name: pruned(inner) for name, inner in tree.items() if _is_set(inner)}
        return [*map(pruned, tree)] if isinstance(tree, list) else tree

    if value is None or isinstance(value, str):
        return _UNSET if value is None else value
    text = json.dumps(pruned(value), ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def _row_changes(baseline: Snapshot, run: Snapshot) -> Iterator[tuple[Key, tuple[str, str]]]:
    def values(manifest: Snapshot, column: str) -> str:
        found = {value for table in manifest.current([column]) for value in table[column].unique().to_pylist()}
        return ", ".join(map(str, sorted(found - {None})))

    for column, key in _IN_ROWS.items():
        old, new = values(baseline, column), values(run, column)
        if old and new and old != new:
            yield key, (old, new)


def _mesh_changes(baseline: Snapshot, run: Snapshot) -> Iterator[tuple[Key, tuple[str, str]]]:
    def hashes(manifest: Snapshot, kind: str) -> dict[str, str]:
        columns = [kind, f"{kind}_hash"]
        pairs = (table.drop_null().group_by(columns).aggregate([]) for table in manifest.current(columns))
        return {row[kind]: row[f"{kind}_hash"] for table in pairs for row in table.to_pylist()}

    for kind in ("garment", "avatar"):
        old, new = hashes(baseline, kind), hashes(run, kind)
        for name in sorted(old.keys() & new.keys()):
            if old[name] != new[name]:
                yield (f"{kind}s", name, "mesh"), ("as it was", "changed")


def _grouped(changes: Changes) -> Iterator[Difference]:
    """A pattern gives many entries the same change. The run's own keys come first."""
    names: dict[tuple[Key, tuple[str, str]], list[str]] = defaultdict(list)
    for key, values in changes.items():
        if key[0] in _ENTRIES and len(key) > 1:
            names[(key[0], *key[2:]), values].append(key[1])
        else:
            yield Difference(".".join(key), *values)
    for ((section, *inner), values), entries in names.items():
        if len(entries) > _MOST_APART:
            yield Difference(f"{'.'.join([section, '*', *inner])} ({listed(entries, _MOST_APART)})", *values)
        else:
            yield from (Difference(".".join([section, name, *inner]), *values) for name in entries)


def _changed_files(before: Mapping[str, str], after: Mapping[str, str]) -> Iterator[Difference]:
    """A file at a new path is taken for the one of the same name that has gone, unless any had its bytes."""
    gone = {posixpath.basename(path): sha for path, sha in before.items() if path not in after}
    known = set(before.values())
    for path, sha in after.items():
        old = before.get(path, sha if sha in known else gone.get(posixpath.basename(path), sha))
        if old != sha:
            yield Difference(f"the bytes of {path}", old[:10], sha[:10])
