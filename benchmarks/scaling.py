"""Time and memory against the size of the garment and of the body, and with a second thread."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from trimesh.remesh import subdivide

from benchmarks.common import refit, table
from lobofit import load_avatar, load_garment
from lobofit.io.gltf import write_glb
from lobofit.io.obj import write_obj
from lobofit.model.scene import Mesh


def _split(values: np.ndarray, faces: np.ndarray, times: int) -> tuple[np.ndarray, np.ndarray]:
    """Each triangle into four, so many times."""
    for _ in range(times):
        values, faces = subdivide(values, faces)[:2]
    return values, faces


def main(bench: Path, folder: Path) -> None:
    source, target = bench / "jacket_cage.glb", bench / "goblin.glb"
    garment, body, rows = load_garment(bench / "jacket.obj", load_avatar(source)), load_avatar(target), []
    for name, cloth, skin, threads in [
        ("as it is", 0, 0, 1),
        ("garment × 4", 1, 0, 1),
        ("garment × 16", 2, 0, 1),
        ("body × 16", 0, 2, 1),
        ("as it is, two threads", 0, 0, 2),
        ("garment × 4, two threads", 1, 0, 2),
    ]:
        vertices, faces = _split(garment.vertices, garment.faces, cloth)
        (folder / "garment.obj").write_bytes(write_obj(Mesh.of(vertices, faces)))
        both, triangles = _split(np.hstack([body.vertices, body.weights.toarray()]), body.faces, skin)
        points, weights = both[:, :3], both[:, 3:]
        (folder / "body.glb").write_bytes(write_glb(Mesh.of(points, triangles), body.skeleton, weights, "body"))
        row, done = refit(folder / "garment.obj", source, folder / "body.glb", folder / "out.obj", "--threads", threads)
        sizes = {"jacket on goblin": name, "vertices": len(vertices), "body faces": len(triangles)}
        rows.append(sizes | {"runtime_s": row["runtime_s"], "peak MB": round(done.peak_mb), "status": row["status"]})
    print(table(rows))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
