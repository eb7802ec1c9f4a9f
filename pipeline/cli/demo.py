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
    write_atomically(folder / "demo.png", _line_up(Place(str(folder))))
    print(f"Picture:  {folder / 'demo.png'}")
    return 0


def _line_up(folder: Place) -> bytes:
    """The model in her outfit, and beside her each body in a pose of its own."""
    rows = [row for row in store.read(folder / "out").to_pylist() if row["pose"] == "stills"]
    figures = [[folder / "assets" / name for name in ("model.glb", "skirt.obj", "sweater.obj")]]
    for frame, avatar in enumerate(("tall", "round", "child")):
        layers = sorted((r for r in rows if (r["avatar"], r["frame"]) == (avatar, frame)), key=lambda row: row["layer"])
        figures.append([folder / "out" / path for path in (layers[0]["body"], *(row["mesh"] for row in layers))])
    shapes, left = [], 0.0
    for meshes in ([stored_mesh(place) for place in figure] for figure in figures):
        turned = [mesh.vertices @ _TURN for mesh in meshes]
        across = np.vstack(turned)[:, 0]
        shift, left = np.array([left - across.min(), 0, 0]), left + np.ptp(across) + 0.04
        shapes += [Shape(v + shift, m.faces, hue) for v, m, hue in zip(turned, meshes, (SKIN, *CLOTH), strict=False)]
    return png(draw(shapes, (0,), 760))
