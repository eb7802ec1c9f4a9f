"""`lobofit demo`."""

from argparse import Namespace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.errors import InputError
from lobofit.io.files import write_atomically
from lobofit.preview.pictures import CLOTH, SKIN, Shape, draw, png
from lobofit.samples.assets import write_assets
from manifests import store
from manifests.layout import refuse_owned
from manifests.schema import Row
from manifests.storage import Place
from pipeline.cli.run import execute
from pipeline.config.load import load_config
from pipeline.stored import stored_mesh

_TURN = Rotation.from_euler("y", 35, degrees=True).as_matrix()  # shows a stride and a seat


def main(arguments: Namespace) -> int:
    folder = Path(arguments.folder)
    if not (folder / "demo.yaml").exists() and any((folder / name).exists() for name in ("assets", "out")):
        raise InputError(f"{folder}: it has assets or results that the demo did not make. Name another folder.")
    refuse_owned(Place(str(folder)))
    print(f"Making bodies and garments in {folder / 'assets'}", flush=True)
    text = (Path(__file__).parents[1] / "demo.yaml").read_text()
    write_atomically(folder / "demo.yaml", text.replace("../runs/demo/", "").encode())
    write_assets(folder / "assets")
    if arguments.assets_only:
        return 0
    if code := execute(load_config(folder / "demo.yaml")):
        return code
    place = Place(str(folder))
    rows = [row for row in store.read(place / "out").to_pylist() if row["pose"] == "stills" and row["in_config"]]
    write_atomically(folder / "demo.png", _line_up(_bodies(place, rows)))
    write_atomically(folder / "library.png", _line_up(_library(place, rows)))
    print(f"Pictures: {folder / 'demo.png'}, {folder / 'library.png'}")
    return 0


def _figure(folder: Place, rows: list[Row], **keys: object) -> list[Place]:
    """The body and the layers of one triple."""
    layers = sorted((row for row in rows if keys.items() <= row.items()), key=lambda row: row["layer"])
    return [folder / "out" / path for path in (layers[0]["body"], *(row["mesh"] for row in layers))]


def _bodies(folder: Place, rows: list[Row]) -> list[list[Place]]:
    """The model in her outfit, and beside her each body in a pose of its own."""
    model = [folder / "assets" / name for name in ("model.glb", "skirt.obj", "sweater.obj")]
    avatars = enumerate(("tall", "round", "child"))
    return [model, *(_figure(folder, rows, garment="outfit", avatar=name, frame=frame) for frame, name in avatars)]


def _library(folder: Place, rows: list[Row]) -> list[list[Place]]:
    """Each of the library's outfits, in one pose."""
    names = sorted({row["garment"] for row in rows if row["garment"].startswith("library/")})
    return [_figure(folder, rows, garment=name, frame=0) for name in names]


def _line_up(figures: list[list[Place]]) -> bytes:
    shapes, left = [], 0.0
    for meshes in ([stored_mesh(place) for place in figure] for figure in figures):
        turned = [mesh.vertices @ _TURN for mesh in meshes]
        across = np.vstack(turned)[:, 0]
        shift, left = np.array([left - across.min(), 0, 0]), left + np.ptp(across) + 0.04
        shapes += [Shape(v + shift, m.faces, hue) for v, m, hue in zip(turned, meshes, (SKIN, *CLOTH), strict=False)]
    return png(draw(shapes, (0,), 760))
