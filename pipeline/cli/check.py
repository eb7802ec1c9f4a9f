"""`lobofit check`."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from PIL.Image import Image

from lobofit.errors import InputError
from lobofit.io.caches import has_frames
from lobofit.io.files import write_atomically
from lobofit.prepare.body import body_of
from lobofit.preview.pictures import png, sheet
from pipeline.cli import inspection
from pipeline.cli.flags import for_each_garment
from pipeline.cli.guard import check_outputs, files_read
from pipeline.cli.kinds import is_config, kinds_of, read_body, roles, why_no_body
from pipeline.config.load import load_config, load_options
from pipeline.planning import reading as cached
from pipeline.planning.files import unstaged
from pipeline.planning.inputs import Reader
from pipeline.planning.outfits import Outfits
from pipeline.planning.plan import Plan
from pipeline.planning.populations import avatars_of
from pipeline.words import counted

_MOST_PICTURES = 24


class _Checker:
    """Goes on after a fault, so that one call names them all."""

    def __init__(self) -> None:
        self.faults, self.pictures, self.reader = set[str](), list[Callable[[], Image]](), Reader()

    def fail(self, fault: str) -> None:
        if fault not in self.faults:
            print(f"error: {fault}", file=sys.stderr)
        self.faults.add(fault)

    def show(self, title: str, look: Callable[[], inspection.Findings]) -> None:
        try:
            lines, picture = look()
        except InputError as error:
            self.fail(unstaged(str(error)))
            return
        print(title, *(f"  {unstaged(line)}" for line in lines), sep="\n", flush=True)
        self.pictures += [picture] if picture and len(self.pictures) < _MOST_PICTURES else []

    def config(self, path: str, overrides: list[str]) -> inspection.Findings:
        config, read, before = load_config(path, overrides), self.reader.input, len(self.faults)
        for name, avatar in avatars_of(config, self.reader):
            if name in config.avatars or name.endswith("/0000"):  # a population's first body stands for all
                self.show(f"avatar {name}", partial(inspection.loaded_avatar, read(name, avatar)))
        for name, garment in config.garments.items():
            for wearer, own in Outfits(name, garment, self.reader, config.seed).representatives():
                self.show(
                    f"garment {own.name}" + f" on {wearer}" * bool(wearer), partial(inspection.loaded_outfit, own)
                )
        for name, pose in config.poses.items():
            if pose.motion:
                self.show(f"pose {name}", partial(inspection.loaded_motion, read(name, pose)))
        plan = Plan(config, self.reader)
        for _, fault in plan.timing.faults:
            self.fail(fault)
        size = plan.product_size() if plan.shards == 1 else None
        triples = counted(size or sum(1 for _ in plan), "triple")  # which a bad cache leaves unknown
        summary = f"a config of {triples}" if len(self.faults) == before else "a config with faults"
        return [summary, *(f"warning: {doubt}" for doubt in plan.timing.doubts)], None


def main(arguments: Namespace) -> int:
    if arguments.picture and Path(arguments.picture).suffix.lower() != ".png":
        raise InputError(f"{arguments.picture}: the picture is a PNG. Change the extension.")
    checker, paths, overrides = _Checker(), list[str](), [*arguments.set]
    for word in arguments.files:
        is_key = "=" in word and not os.path.exists(word) and any(map(is_config, paths))
        (overrides if is_key else paths).append(word)
    given = load_options([] if any(map(is_config, paths)) else overrides)[1]
    kinds = kinds_of(paths, arguments.source, given)
    sources, source_keys, target_keys = roles(kinds, arguments.source, given)
    garments = [path for path in kinds if kinds[path] == "garment"]
    source_of = dict(zip(garments, for_each_garment("--source", sources, len(garments)), strict=False))

    def look(path: str, kind: str) -> inspection.Findings:
        if kind == "config":
            return checker.config(path, overrides)
        if kind == "cache":
            return inspection.cache(Path(path))
        if kind == "motion":
            return inspection.motion_file(Path(path))
        if kind == "avatar":
            rig = source_keys if path in sources else target_keys
            lines, picture = inspection.avatar(read_body(replace(rig, mesh=path)), Path(path))
        elif source := source_of.get(path):
            avatar = read_body(replace(source_keys, mesh=source))
            lines, picture = inspection.garments(
                cached.read_garments([path], avatar, given.garment), body_of(avatar), [None]
            )
        else:
            lines, picture = inspection.lone_garment(Path(path))
            if reason := why_no_body(path, given):
                lines.append(f"as an avatar: {reason}")
        return lines + (inspection.cache(Path(path))[0] if has_frames(Path(path)) else []), picture

    for path, kind in kinds.items():
        checker.show(path, partial(look, path, kind))
    if arguments.picture and checker.pictures:
        inputs = [*files_read([*kinds, *sources], given), *map(Path, checker.reader.uris)]
        check_outputs([Path(arguments.picture)], inputs)
        write_atomically(Path(arguments.picture), png(sheet([[picture()] for picture in checker.pictures])))
    elif arguments.picture:
        print(f"warning: {arguments.picture} was not written: there is no avatar or garment to draw", file=sys.stderr)
    return 2 if checker.faults else 0
