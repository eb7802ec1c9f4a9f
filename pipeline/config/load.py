"""Reading a config."""

import json
import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from lobofit.errors import InputError, parsing
from lobofit.io.files import decode
from lobofit.model.settings import FIT_EXCEPT, Settings
from manifests.layout import without_outputs
from manifests.storage import Place
from pipeline.config import checks
from pipeline.config.overrides import with_whole_overrides
from pipeline.config.schema import (
    PART_KEYS,
    AvatarConfig,
    Config,
    GarmentConfig,
    LayerConfig,
    LayerPattern,
    Options,
    PoseConfig,
    options,
)
from pipeline.config.text import overridden, read_tree
from pipeline.config.validation import validate


def load_config(path: str | Path, overrides: Sequence[str] = ()) -> Config:
    """A checked config in which patterns are expanded, and every garment has its layers and its own settings.

    A pattern in a layer is not expanded, but has its matches: there may be millions of combinations.
    """
    path = Path(path).absolute()
    tree = overridden(ifgr_scene(path), overrides) if is_ifgr_scene(path) else read_tree(path, overrides)
    tree = with_whole_overrides(tree)
    config, faults = validate(Config, tree, str(path.parent))
    run = Settings(**options(config, Settings))
    settled = {name: _settled(garment, run, tree["garments"][name]) for name, garment in config.garments.items()}
    avatars = {name: replace(own, mesh=own.mesh or own.cache) for name, own in config.avatars.items()}
    config = _with_matches(replace(config, garments=settled, avatars=avatars), faults)
    if faults := checks.distinct([*faults, *checks.faults(config)], config):
        lines = "".join(f"\n  {fault}" for fault in faults)
        raise InputError(f"{path}:{lines}", named=True)
    garments = {name: _layered(garment) for name, garment in config.garments.items()}
    return replace(config, garments=garments, poses={name: _told(pose, config) for name, pose in config.poses.items()})


def _told(pose: PoseConfig, run: Config) -> PoseConfig:
    """With the run's choice for what it leaves open. A simulation always drapes."""
    mend = run.clear_limbs if pose.clear_limbs is None else pose.clear_limbs
    return replace(pose, clear_limbs=mend, drape=pose.simulate or (run.drape if pose.drape is None else pose.drape))


def _with_matches(config: Config, faults: list[str]) -> Config:
    found: dict[str, Any] = {"garments": {}, "avatars": {}, "poses": {}}
    for kind, entries in found.items():
        for name, entry in _expanded(config, kind, faults):
            if name in entries:
                faults.append(f"{kind}.{name}: a pattern gives this name too. Rename one")
            entries[name] = _with_pieces(f"garments.{name}.", entry, faults) if kind == "garments" else entry
    return replace(config, **found)


def _with_pieces(key: str, garment: GarmentConfig, faults: list[str]) -> GarmentConfig:
    """With the matches of its layers' patterns. An override's layer with one of those patterns has them too."""
    found: dict[str | None, dict[str, str]] = {}
    for k, layer in enumerate(garment.layers):
        if layer.mesh and _is_pattern(layer.mesh):
            found[layer.mesh] = _labelled(f"{key}layers[{k}].mesh", layer.mesh, faults)

    def matched(entry: GarmentConfig) -> GarmentConfig:
        layers = [
            LayerPattern(**options(layer, LayerConfig), matches=found[layer.mesh]) if layer.mesh in found else layer
            for layer in entry.layers
        ]
        return replace(entry, layers=layers, overrides={name: matched(own) for name, own in entry.overrides.items()})

    return matched(garment) if found else garment


def load_options(overrides: Sequence[str]) -> tuple[Settings, Options]:
    """What `--set` gives a single refit."""
    given, faults = validate(Options, overridden({}, overrides), ".")
    faults += [*checks.undrawn("source.", given.source), *checks.undrawn("target.", given.target)]
    if faults := [*faults, *given.faults(), *checks.alterations("garment.", given.garment, given.solver)]:
        raise InputError("; ".join(faults), named=True)
    return Settings(**options(given, Settings)), given


def _settled(garment: GarmentConfig, run: Settings, given: Any) -> GarmentConfig:
    """With the run's settings, and over them the keys that the garment gave."""

    def over(base: Any, own: Any, keys: Any) -> Any:
        if not is_dataclass(base) or isinstance(base, type):
            return own
        named = [f.name for f in fields(base) if isinstance(keys, dict) and f.name in keys]
        return replace(base, **{key: over(getattr(base, key), getattr(own, key), keys[key]) for key in named})

    settings = over(run, garment.settings, given["settings"]) if garment.settings else run
    overrides = {name: _settled(own, run, given["overrides"][name]) for name, own in garment.overrides.items()}
    return replace(garment, settings=settings, overrides=overrides)


def _layered(garment: GarmentConfig) -> GarmentConfig:
    own, plain = options(garment, LayerConfig, leave=("typed",)), LayerConfig()
    shared = {name: value for name, value in own.items() if value != getattr(plain, name)}

    def filled(layer: LayerConfig) -> LayerConfig:
        given = {name for name in shared if getattr(layer, name) != getattr(plain, name)}
        for key in PART_KEYS:
            given |= {key, f"{key}_file"} if getattr(layer, key) is not None or getattr(layer, f"{key}_file") else set()
        typed = {name: tree for name, tree in garment.typed.items() if name not in given} | layer.typed
        return replace(layer, **{name: value for name, value in shared.items() if name not in given}, typed=typed)

    overrides = {name: _layered(other) for name, other in garment.overrides.items()}
    layers = list(map(filled, garment.layers or [plain]))
    sources = [layer.source for layer in layers if layer.cache] or [layer.source for layer in layers]
    source = garment.source if garment.source in sources else sources[0]
    layers = [replace(layer, source=None) if layer.source == source else layer for layer in layers]
    return replace(garment, source=source, layers=layers, overrides=overrides)


def _expanded(config: Config, kind: str, faults: list[str]) -> Iterator[tuple[str, Any]]:
    """An entry whose file is a pattern stands for each match, as `entry/stem`."""
    key = "motion" if kind == "poses" else "mesh"
    for name, entry in getattr(config, kind).items():
        pattern = getattr(entry, key) or ""
        if not _is_pattern(pattern):
            yield name, entry
            continue
        for label, path in _labelled(f"{kind}.{name}.{key}", pattern, faults).items():
            yield f"{name}/{label}", _matched(entry, key, path)


def _is_pattern(path: str) -> bool:
    return bool(re.search(r"[*?\[]", path)) and not Place(path).exists()


def _labelled(key: str, pattern: str, faults: list[str]) -> dict[str, str]:
    """Each match by its stem, or by its whole name if two have one stem."""
    root, matches = _matches(pattern)
    if not matches:
        faults.append(f"{key}: no file matches {pattern}")
    stems = [posixpath.splitext(match)[0] for match in matches]
    labels = stems if len(set(stems)) == len(stems) else matches
    return {label: str(root / match) for label, match in zip(labels, matches, strict=True)}


def _matched(entry: Any, key: str, path: str) -> Any:
    """Its overrides have the pattern too, unless they name a mesh of their own. So may an avatar's cache."""
    if isinstance(entry, AvatarConfig) and entry.cache == entry.mesh:
        return replace(entry, mesh=path, cache=path)
    if not isinstance(entry, GarmentConfig):
        return replace(entry, **{key: path})
    overrides = {k: replace(own, mesh=path) if own.mesh == entry.mesh else own for k, own in entry.overrides.items()}
    return replace(entry, mesh=path, overrides=overrides)


def _matches(pattern: str) -> tuple[Place, list[str]]:
    root, parts = Place(pattern).parent, [Place(pattern).name]
    while re.search(r"[*?\[]", root.uri) and not root.is_dir():
        root, parts = root.parent, [root.name, *parts]

    def fits(names: list[str], patterns: list[str]) -> bool:
        if patterns[:1] == ["**"]:
            return any(fits(names[k:], patterns[1:]) for k in range(len(names)))
        if not names or not patterns:
            return names == patterns
        return fnmatchcase(names[0].lower(), patterns[0].lower()) and fits(names[1:], patterns[1:])

    files = without_outputs((name for name, size in root.entries(len(parts) > 1) if size is not None), parts)
    return root, [name for name in files if "/." not in f"/{name}" and fits(name.split("/"), parts)]


def is_ifgr_scene(path: Path) -> bool:
    return path.suffix.lower() == ".json" and path.is_file() and "garment_mesh_path" in decode(path.read_bytes())


def ifgr_scene(path: Path) -> dict[str, Any]:
    """IFGR's setup.json as a config. Its source body is the cage beside the source's skeleton."""
    with parsing(path):
        scene, name = json.loads(decode(path.read_bytes())), path.absolute().parent.name
        garment, joints, target = (scene[f"{key}_path"] for key in ("garment_mesh", "source_skeleton", "avatar_mesh"))
        skin, loose = scene.get("avatar_skin_weights_path"), scene.get("no_fit_spec_path")
        avatar = {"mesh": target, "joints": scene["target_skeleton_path"]}
        avatar |= {"weights": skin} if skin and (path.parent / skin).is_file() else {}
        source = {"mesh": posixpath.join(posixpath.dirname(joints), "cage.obj"), "joints": joints}
        fit = FIT_EXCEPT + loose if loose and (path.parent / loose).is_file() else "all"
        return {
            "out": str(Path("runs", name).absolute()),
            "garments": {Path(garment).parent.name or "garment": {"mesh": garment, "source": source, "fit": fit}},
            "avatars": {Path(target).parent.name or "avatar": avatar},
        }
