"""The cloth model on a test bench, against answers from outside: a formula, and measured fabrics."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import sparse
from scipy.spatial import Delaunay

from lobofit.backend import kernels
from lobofit.backend.arrays import Array
from lobofit.backend.devices import CPU
from lobofit.backend.tensors import to_device, to_host
from lobofit.batch.mesh import one_rings_of
from lobofit.cloth.collide_body import BodyContacts
from lobofit.cloth.collide_self import SelfCollider
from lobofit.cloth.step import ClothSolver, Control
from lobofit.constants.cloth import Drape, Step, Wrinkles
from lobofit.energy.contact import springs
from lobofit.energy.elastic import flexure, membrane
from lobofit.energy.objective import objective
from lobofit.energy.shape import hinge_shapes, triangle_shapes
from lobofit.mesh.sheet import Sheet
from lobofit.model.fabric import PRESETS, Fabric
from lobofit.model.settings import Settings
from lobofit.optim.lbfgs import History, minimise
from lobofit.optim.linear import shared_solve
from lobofit.prepare.buckling import sheet_stiffness
from lobofit.prepare.cloth_model import sheet_model

# Petrak, Mahnić Naglić, Rogale and Geršak, Materials 14:6259 (2021), tables 1 to 3, quoted at second hand. For each of
# nine wovens: g/m²; by FAST, the percent extension at 98.1 N/m and the rigidity in µN·m, in warp and weft; and its
# drape coefficient.
_WOVENS = {
    "F1": (135.2, (1.1, 3.9), (4.5, 1.9), 0.222),
    "F2": (83.7, (1.6, 18.0), (2.1, 1.1), 0.227),
    "F3": (286.1, (11.9, 11.7), (7.7, 6.3), 0.285),
    "F4": (161.8, (1.4, 4.9), (7.6, 3.9), 0.319),
    "F5": (178.7, (4.9, 5.9), (5.7, 5.3), 0.348),
    "F6": (159.8, (6.5, 5.1), (9.1, 9.3), 0.403),
    "F7": (178.1, (3.2, 3.4), (11.9, 9.8), 0.442),
    "F8": (253.4, (1.6, 10.6), (32.1, 10.3), 0.548),
    "F9": (366.8, (1.5, 2.8), (94.3, 23.4), 0.647),
}
MEASURED = {
    name: (Fabric(1e-3 * grams, 9810 / np.sqrt(np.prod(extension)), 1e-6 * np.sqrt(np.prod(rigidity))), coefficient)
    for name, (grams, extension, rigidity, coefficient) in _WOVENS.items()
}
_SPECIMEN = 0.15  # the radii of Cusick's specimen and of its support, in metres
_SUPPORT = 0.09


def strip(rows: int, columns: int, edge: float) -> tuple[Array, Array]:
    """Even triangles in the XY plane, in rows along X."""
    row, column = np.mgrid[:rows, :columns]
    points = np.column_stack([(column + row % 2 / 2).ravel(), row.ravel() * 0.75**0.5, np.zeros(row.size)]) * edge
    a = (row * columns + column)[:-1, :-1].ravel()
    odd = (row % 2)[:-1, :-1].ravel()
    b, c, d = a + 1, a + columns, a + columns + 1
    return points, np.vstack([np.column_stack([a, b, c + odd]), np.column_stack([b - odd, d, c])])


def critical_wavelength(fabric: Fabric) -> float:
    """2π (B / k)^¼, at which a compressed sheet on springs of stiffness k buckles (Cerda and Mahadevan, 2003)."""
    return float(2 * np.pi * (fabric.bending / sheet_stiffness(fabric)[2]) ** 0.25)


def buckled_wavelength(fabric: Fabric, edge: float = 0.007) -> float:
    """Of a strip ten such wavelengths long, under the wrinkle stage's energies, with its anchors shortened by 0.5%."""
    columns = round(10 * critical_wavelength(fabric) / edge)
    points, faces = strip(4, columns, edge)
    sheet = Sheet.of(points, faces)
    rest = to_device(points[None], CPU)
    *moduli, anchor = sheet_stiffness(fabric)
    anchors = anchor * sheet.areas
    anchors[(points[:, 0] < edge) | (points[:, 0] > points[:, 0].max() - edge)] = Wrinkles.FIXED_ANCHOR * edge**2
    smooth = rest * to_device([0.995, 1, 1], CPU)
    scale = Wrinkles.ENERGY_SCALE
    costs = [
        membrane(triangle_shapes(rest, to_device(faces[None], CPU)), scale * moduli[0], scale * moduli[1]),
        flexure(hinge_shapes(rest, to_device(sheet.hinges[None], CPU)), scale * fabric.bending, Wrinkles.STIFFENING),
        springs(smooth, to_device(scale * anchors[None] / 2, CPU)),
    ]
    x = smooth + to_device(1e-5 * np.random.default_rng(0).normal(size=points.shape) * [0, 0, 1], CPU)
    history = History(shared_solve(scale * (moduli[0] * sheet.laplacian + sparse.diags_array(anchors)), points, CPU), x)
    heights = to_host(minimise(objective(costs, x), history, x, 1200, Wrinkles.MAX_STEP))[0, :, 2]
    padded = 16 * columns
    spectrum = np.abs(np.fft.rfft(heights.reshape(4, columns).mean(0), padded))
    return float(edge / np.fft.rfftfreq(padded)[1 + spectrum[1:].argmax()])


def drape_coefficient(fabric: Fabric, spacing: float = Settings().spacing) -> float:
    """Cusick's: the share of a disc's overhang that its shadow still covers, once the simulation has let it hang."""
    rings = np.linspace(0, _SUPPORT, round(_SUPPORT / spacing / 0.87), endpoint=False)[1:]
    rings = np.r_[rings, np.linspace(_SUPPORT, _SPECIMEN, 1 + round((_SPECIMEN - _SUPPORT) / spacing / 0.87))]
    turns = [(np.arange(n := round(2 * np.pi * radius / spacing)) + k / 2) / n for k, radius in enumerate(rings)]
    flat = np.concatenate([[0], *(r * np.exp(2j * np.pi * turn) for r, turn in zip(rings, turns, strict=True))])
    points = np.column_stack([flat.real, flat.imag, np.zeros(len(flat))])
    faces = Delaunay(points[:, :2]).simplices.astype(np.int64)
    model = sheet_model(Sheet.of(points, faces), fabric, spacing)._replace(hard_pins=np.abs(flat) < _SUPPORT + 1e-6)
    rest = to_device(points[None], CPU)
    solver = ClothSolver(model, rest, rest, to_device([[0.0, 0, 1]], CPU), spacing / Step.CFL_SPEED)
    collider = SelfCollider(one_rings_of(faces, len(points), CPU), rest, rest)
    x = solver.positions
    substeps = np.array([round(Drape.WAYPOINT / solver.dt)])
    control = Control(substeps, Drape.DRAG, np.ones(1), np.array([-np.inf]), x[:, solver.pins])
    for _ in range(Drape.WINDOW * Drape.MAX_WINDOWS):
        solver.step(control, BodyContacts.none(x), collider.collide(x, to_device([True], CPU)))
    flat_area, hanging_area = (_shadow(vertices, faces) for vertices in (points, to_host(x)[0]))
    return (hanging_area - np.pi * _SUPPORT**2) / (flat_area - np.pi * _SUPPORT**2)


def _shadow(vertices: Array, faces: Array, pixel: float = 2e-4) -> float:
    """The area of a mesh seen along Z."""
    picture = Image.new("1", (round(2.2 * _SPECIMEN / pixel),) * 2)
    pen = ImageDraw.Draw(picture)
    for triangle in (vertices[faces, :2] + 1.1 * _SPECIMEN) / pixel:
        pen.polygon(triangle.ravel().tolist(), 1)
    return float(np.asarray(picture).sum() * pixel**2)


if __name__ == "__main__":
    kernels.load(CPU)
    print("| fabric | formula, mm | buckled, mm |\n| --- | --- | --- |")
    for name in ("knit", "silk", "cotton", "denim"):
        lengths = critical_wavelength(PRESETS[name]), buckled_wavelength(PRESETS[name])
        print(f"| {name} | {1e3 * lengths[0]:.0f} | {1e3 * lengths[1]:.0f} |")
    print("\n| fabric | bending length, mm | measured | simulated |\n| --- | --- | --- | --- |")
    for name, (fabric, measured) in MEASURED.items():
        length = (fabric.bending / fabric.density / Step.GRAVITY) ** (1 / 3)
        print(f"| {name} | {1e3 * length:.1f} | {measured:.2f} | {drape_coefficient(fabric):.2f} |")
