"""`lobofit refit`."""

import json
import sys
import warnings
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lobofit.errors import InputError, reading
from lobofit.io.dressed import check_dressed_name, save_dressed
from lobofit.io.files import write_atomically
from lobofit.io.results import LossWarning, result_format, save_garment
from lobofit.model.garment import Garment
from lobofit.model.settings import RESULT_FORMATS
from lobofit.prepare.stance import match_stance
from lobofit.preview.marks import marks_of
from lobofit.preview.pictures import dressed, png
from manifests.schema import REJECTED
from pipeline.cli.flags import for_each_garment
from pipeline.cli.guard import check_outputs, files_read
from pipeline.config.load import is_ifgr_scene, load_config, load_options
from pipeline.config.schema import AvatarConfig, Limits
from pipeline.machine import cores, use_threads
from pipeline.planning.reading import read_avatar, read_garments
from pipeline.worker.verdict import judged, reasons

if TYPE_CHECKING:
    from lobofit.model.result import Result


def main(arguments: Namespace) -> int:
    settings, given = load_options([f"solver={arguments.solver}", f"device={arguments.device}", *arguments.set])
    paths, fits = arguments.garments, arguments.fit
    rigs = replace(given.source, mesh=next(iter(arguments.source), None)), replace(given.target, mesh=arguments.target)
    if is_ifgr_scene(Path(paths[0])):
        scene = load_config(paths[0])
        (garment,), (avatar,) = scene.garments.values(), scene.avatars.values()
        paths, fits = [garment.mesh, *paths[1:]], fits or [garment.fit, *[None] * len(paths[1:])]
        rigs = _over(garment.source, rigs[0]), _over(avatar, rigs[1])
    if not all(rig.mesh for rig in rigs):
        raise InputError("refit needs --source and --target.")
    fits = for_each_garment("--fit", fits, len(paths))
    source_files = for_each_garment("--source", arguments.source or [str(rigs[0].mesh)], len(paths))
    outs = _destinations(paths, Path(arguments.out))
    extras = [Path(path) for path in (arguments.preview, arguments.body, arguments.dressed) if path]
    if len({out.resolve() for out in [*outs, *extras]}) < len([*outs, *extras]):
        raise InputError("Two of --out, --body, --dressed and --preview name the same file. Give each its own.")
    named = [*paths, *fits, *source_files, rigs[1].mesh]
    check_outputs([*outs, *extras], files_read(named, replace(given, source=rigs[0], target=rigs[1])))
    for path in [*outs, *filter(None, [arguments.body])]:
        result_format(path)
    if arguments.preview and not arguments.preview.lower().endswith(".png"):
        raise InputError(f"{arguments.preview}: the preview is a PNG. Change the extension.")
    if arguments.dressed:
        check_dressed_name(arguments.dressed, str(rigs[1].mesh))
    elif arguments.hide_covered:
        raise InputError("--hide-covered needs --dressed FILE.")
    use_threads(arguments.threads or min(cores(), 4))
    by_file = {file: read_avatar(replace(rigs[0], mesh=file)) for file in dict.fromkeys(source_files)}
    sources = [by_file[file] for file in source_files]
    target = read_avatar(rigs[1])
    for name, note in dict.fromkeys((body.name, note) for body in (*sources, target) for note in body.notes):
        print(f"warning: {name}: {note}", file=sys.stderr)
    garments = read_garments(paths, sources, given.garment)
    for garment_read in garments:
        for note in garment_read.notes:
            print(f"warning: {garment_read.name}: {note}", file=sys.stderr)
    target = match_stance(target, sources[0]) if arguments.match_pose else target

    from lobofit.api import refit_layers

    results = refit_layers(garments, sources, target, fits=fits or None, cycle=arguments.cycle, settings=settings)
    vertices, weights = [result.vertices for result in results], None
    if arguments.dressed:
        from lobofit.api import fit_weights

        weights = fit_weights(garments, vertices, target, settings=settings)
    with warnings.catch_warnings(record=True, action="always", category=LossWarning) as losses:
        for k, out in enumerate(outs):
            save_garment(out, garments[k], vertices[k], target, weights=weights[k] if weights else None)
        if arguments.dressed:
            how = {"hide_covered": arguments.hide_covered, "allow_outside": rigs[1].allow_outside}
            save_dressed(arguments.dressed, garments, vertices, target, weights=weights, **how)
    for loss in losses:
        print(f"warning: {loss.message}", file=sys.stderr)
    if arguments.body:
        save_garment(arguments.body, Garment(target.vertices, target.faces, "body"), target.vertices, target)
    if arguments.preview:
        layers = [
            (result.vertices, layer.faces, marks_of(result, layer.faces, reasons(asdict(result.metrics), Limits())))
            for layer, result in zip(garments, results, strict=True)
        ]
        with reading(arguments.preview):
            write_atomically(Path(arguments.preview), png(dressed(target, layers, 640)))
    rows = [_row(out, result) for out, result in zip(outs, results, strict=True)]
    print(json.dumps(_overall(rows, garments)) if arguments.json else "\n".join(map(_described, rows)))
    return 0


def _over(scene: AvatarConfig | None, given: AvatarConfig) -> AvatarConfig:
    """A scene's avatar with the keys that were set, unless another was named."""
    keys = {key: value for key, value in vars(given).items() if value != getattr(AvatarConfig(), key)}
    return given if given.mesh or not scene else replace(scene, **keys)


def _destinations(paths: list[str], out: Path) -> list[Path]:
    if len(paths) == 1 and not out.is_dir():
        return [out]
    names = [Path(path).name + (Path(path).suffix.lower()[1:] not in RESULT_FORMATS) * ".obj" for path in paths]
    if len(set(names)) < len(names):
        raise InputError(f"{out}: the layers keep their file names, and two have the same. Rename one.")
    if out.is_file():
        raise InputError(f"{out}: this is a file, and several layers need a folder.")
    return [out / name for name in names]


def _row(out: Path, result: "Result") -> dict[str, Any]:
    verdict = judged(metrics := asdict(result.metrics), Limits())
    said = {name: verdict[name] for name in ("status", "reason")}
    return {"mesh": str(out), **said, "fit": result.fit, "device": result.device, **metrics}


def _overall(rows: list[dict[str, Any]], garments: list[Garment]) -> dict[str, Any]:
    """For several layers: their total time, ratios and errors by size, the worst of the others, and each one's own."""
    if len(rows) == 1:
        return rows[0]
    whole = max(rows, key=lambda row: row["status"] == REJECTED) | {"mesh": str(Path(rows[0]["mesh"]).parent)}
    for name in (name for name in whole if name.endswith(("_ratio", "_error"))):
        known = [(row[name], len(g.faces)) for row, g in zip(rows, garments, strict=True) if row[name] is not None]
        whole[name] = sum(value * size for value, size in known) / sum(size for _, size in known) if known else None
    for name in ("standoff", "swallowed", "seam_gap"):
        whole[name] = max((row[name] for row in rows if row[name] is not None), default=None)
    return whole | {"runtime_s": sum(row["runtime_s"] for row in rows), "layers": rows}


def _described(row: dict[str, Any]) -> str:
    lengths = [
        f"{name} {1e3 * row[key]:.1f} mm" for name in ("fit", "cycle") if row[key := f"{name}_error"] is not None
    ]
    return (
        f"{row['mesh']}: {': '.join(filter(None, [row['status'], row['reason']]))}\n"
        f"  self-intersecting {row['self_intersection_ratio']:.2%} ({row['new_intersection_ratio']:.2%} new), "
        f"inside {row['penetration_ratio']:.2%}, "
        f"crossing the body {row['crossing_ratio']:.2%}\n"
        f"  {', '.join([f'''wrinkles {row['wrinkle_error']:.2f} degrees''', *lengths])}; "
        f"fit region {row['fit']}; {row['runtime_s']:.1f} s on {row['device']}"
    )
