"""`lobofit check`."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from PIL.Image import Image

from lobofit.errors import InputError, reading
from lobofit.io.files import write_whole
from lobofit.io.joints import beside
from lobofit.io.scenes import read_scene
from lobofit.prepare.body import body_of
from lobofit.preview import png, sheet
from lobofit.rig.names import by_name
from pipeline.cli import inspection
from pipeline.cli.guard import files_read, protect
from pipeline.config.load import is_ifgr_scene, load_config, load_options
from pipeline.config.schema import AvatarConfig, Options
from pipeline.planning import reading as cached
from pipeline.planning.files import unstaged
from pipeline.planning.inputs import Reader, avatars_of
from pipeline.planning.plan import Plan
from pipeline.words import counted

_MOST_PICTURES = 24


class _Checker:
    """Goes on after a fault, so that one call names them all."""

    def __init__(self) -> None:
        self.faults, self.pictures, self.reader = set[str](), list[Callable[[], Image]](), Reader()

    def show(self, title: str, look: Callable[[], inspection.Findings]) -> None:
        try:
            lines, picture = look()
        except InputError as error:
            if (fault := unstaged(str(error))) not in self.faults:
                print(f"error: {fault}", file=sys.stderr)
            self.faults.add(fault)
            return
        print(title, *(f"  {unstaged(line)}" for line in lines), sep="\n", flush=True)
        self.pictures += [picture] if picture and len(self.pictures) < _MOST_PICTURES else []

    def config(self, path: str, overrides: list[str]) -> inspection.Findings:
        config, read = load_config(path, overrides), self.reader.input
        for name, avatar in avatars_of(config):
            if avatar.mesh or name.endswith("/0000"):  # a population's first body stands for all
                self.show(f"avatar {name}", partial(inspection.loaded_avatar, read(name, avatar)))
        for name, garment in config.garments.items():
            variants = {f"{name} on {avatar}": own for avatar, own in garment.overrides.items()}
            for title, own in ({name: replace(garment, overrides={})} | variants).items():
                self.show(f"garment {title}", partial(inspection.loaded_outfit, read(name, own)))
        for name, pose in config.poses.items():
            if pose.motion:
                self.show(f"pose {name}", partial(inspection.loaded_motion, read(name, pose)))
        return [f"a config of {counted(sum(1 for _ in Plan(config, self.reader)), 'triple')}"], None


def _kind(path: str, overrides: list[str]) -> str:
    if Path(path).suffix.lower() in (".yaml", ".yml") or is_ifgr_scene(Path(path)):
        return "config"
    if Path(path).suffix.lower() in (".pc2", ".mdd") or Path(path).is_dir():
        return "cache"
    try:
        with reading(path):
            scene = read_scene(Path(path), any("allow_outside" in override for override in overrides))
    except InputError:
        return "garment"  # reading it again says why
    if scene.mesh is None:
        return "motion" if scene.clips else "garment"
    skinned = scene.weights is not None and (scene.props is None or not scene.props.all())
    if skinned and scene.skeleton and scene.weights is not None:  # a skinned garment covers only part of its rig
        moved = scene.skeleton.joints[scene.weights.sum(0) > 0]
        named = [*by_name(scene.skeleton, scene.weights.sum(0) > 0).values()]
        reach = np.ptp(scene.skeleton.joints[named] if named else moved, axis=0)
        skinned = bool((np.ptp(scene.mesh.vertices, axis=0) > 0.85 * reach)[reach > 0.5 * reach.max()].all())
    named_as_body = Path(path).stem in ("avatar", "cage") or Path(path).with_suffix(".joints.json").is_file()
    return "avatar" if skinned or (named_as_body and beside(Path(path))[0]) else "garment"


def _roles(kinds: dict[str, str], given: Options, named: str | None) -> tuple[str | None, AvatarConfig, AvatarConfig]:
    """The source, its keys, and those of the other avatars. Where no role can be mistaken, one set serves for both."""
    avatars, source, target = [path for path in kinds if kinds[path] == "avatar"], given.source, given.target
    if not named and (len(avatars) == 1 or "garment" not in kinds.values()):
        source, target = (
            own if own != AvatarConfig() else other for own, other in [(source, target), (target, source)]
        )
    return named or next(iter(avatars), None), source, target


def main(arguments: Namespace) -> int:
    if arguments.picture and Path(arguments.picture).suffix.lower() != ".png":
        raise InputError(f"{arguments.picture}: the picture is a PNG. Change the extension.")
    checker, kinds, overrides = _Checker(), dict[str, str](), [*arguments.set]
    for path in arguments.files:
        if "config" in kinds.values() and "=" in path and not os.path.exists(path):
            overrides.append(path)
        else:
            kinds[path] = _kind(path, arguments.set)
    given = load_options([] if "config" in kinds.values() else overrides)[1]
    bare = [path for path, kind in kinds.items() if kind == "garment"]
    if (
        bare
        and (given.source.joints or given.target.joints)
        and not arguments.source
        and "avatar" not in kinds.values()
    ):
        kinds[bare[0]] = "avatar"
    if arguments.source in kinds:
        kinds[arguments.source] = "avatar"
    source, source_keys, target_keys = _roles(kinds, given, arguments.source)

    def look(path: str, kind: str) -> inspection.Findings:
        if kind == "config":
            return checker.config(path, overrides)
        if kind == "cache":
            return inspection.cache(Path(path))
        if kind == "motion":
            return inspection.motion_file(Path(path))
        if kind == "avatar" and (path == source or not arguments.source):
            rig = source_keys if path == source else target_keys
            return inspection.avatar(cached.read_avatar(replace(rig, mesh=path)), Path(path))
        if not source:
            return inspection.lone_garment(Path(path))
        avatar = cached.read_avatar(replace(source_keys, mesh=source))
        return inspection.garments([cached.read_garment(path, avatar, given.garment)], body_of(avatar), [None])

    for path, kind in kinds.items():
        checker.show(path, partial(look, path, kind))
    if arguments.picture and checker.pictures:
        inputs = [*files_read([*kinds, source], given), *map(Path, checker.reader.uris)]
        protect([Path(arguments.picture)], inputs)
        write_whole(Path(arguments.picture), png(sheet([[picture()] for picture in checker.pictures])))
    elif arguments.picture:
        print(f"warning: {arguments.picture} was not written: there is no avatar or garment to draw", file=sys.stderr)
    return 2 if checker.faults else 0
