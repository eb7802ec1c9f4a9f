"""The simulation against answers known by hand."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh

from benchmarks.laboratory import MEASURED, buckled_wavelength, critical_wavelength, drape_coefficient, strip
from lobofit.backend import devices
from lobofit.backend.arrays import unit
from lobofit.backend.devices import CPU
from lobofit.backend.tensors import to_device, to_host
from lobofit.batch.mesh import one_rings_of
from lobofit.cloth.collide_body import BodyCollider, BodyContacts
from lobofit.cloth.collide_self import SelfCollider
from lobofit.cloth.step import ClothSolver, Control
from lobofit.constants.cloth import Step
from lobofit.mesh.colouring import by_colour
from lobofit.mesh.sheet import Sheet
from lobofit.mesh.topology import concatenate_meshes
from lobofit.model.fabric import PRESETS, Fabric
from lobofit.prepare.cloth_model import sheet_model

GRAVITY = 9.81


def simulation(points, faces, fabric, edge, up, clamped=False, device=CPU, finer=1, start=None):
    model = sheet_model(Sheet.of(points, faces), fabric, edge)._replace(hard_pins=clamped & np.ones(len(points), bool))
    rest, start = (to_device(own[None], device) for own in (points, points if start is None else start))
    solver = ClothSolver(model, rest, start, to_device([np.array(up, float)], device), edge / Step.CFL_SPEED / finer)
    return solver, SelfCollider(one_rings_of(faces, len(points), device), rest, start)


def settled(cloth, seconds, drag, floor=-np.inf, skin=None, active=True):
    """`skin` is one triangle that stands still: the order of its corners, which lie in the XY plane."""
    solver, folds = cloth
    x, substeps = solver.positions, np.array([round(1 / 60 / solver.dt) * active])
    control = Control(substeps, drag, np.ones(1), np.array([floor], float), x[:, solver.pins])
    corners, contacts = to_device([[-2.0, -2, 0], [4, -2, 0], [-2, 4, 0]], x.device), None
    body = skin and BodyCollider(corners, to_device([skin], x.device), np.arange(2), x.new_full(x.shape[:2], 0.005))
    for _ in range(round(seconds * 60)):
        contacts = body.collide(x, corners, to_device(substeps, x.device), contacts) if body else BodyContacts.none(x)
        solver.step(control, contacts, folds.collide(x, to_device(substeps > 0, x.device)))
    return to_host(x)[0]


@pytest.mark.parametrize("name", ["cotton", "denim"])
def test_a_strip_droops_by_its_bending_length(name, device):
    """Peirce's cantilever: an overhang of twice the bending length hangs 41.5° below level."""
    fabric = PRESETS[name]
    length = (fabric.bending / fabric.density / GRAVITY) ** (1 / 3)
    pitch = 2 * length / 6.5  # between rows. The strip leaves its clamp half a row before the last clamped one.
    points, faces = strip(8, 14, edge := pitch / 0.75**0.5)
    cloth = simulation(points, faces, fabric, edge, [0, 0, 1], points[:, 1] < 1.5 * pitch, device, finer=2)
    _, out, down = settled(cloth, 0.4, 40)[-14:].mean(0) - [0, pitch / 2, 0]
    assert np.degrees(np.arctan2(-down, out)) == pytest.approx(41.5, abs=4)


@pytest.mark.parametrize("name", ["silk", "denim"])
def test_a_compressed_sheet_buckles_at_the_wavelength_of_its_formula(name):
    assert buckled_wavelength(PRESETS[name]) == pytest.approx(critical_wavelength(PRESETS[name]), rel=0.08)


def test_cusicks_drape_coefficients_are_near_those_measured():
    fabrics, measured = zip(*(MEASURED[name] for name in ("F2", "F6", "F9")), strict=True)
    simulated = list(map(drape_coefficient, fabrics))
    assert simulated == sorted(simulated) and simulated == pytest.approx(measured, abs=0.12)


def test_a_hanging_sheet_stretches_by_its_weight(device):
    """It grows by density · g L² / 2 Y."""
    fabric, (points, faces) = replace(PRESETS["knit"], stretch=20.0), strip(21, 30, 0.018)
    length = np.ptp(points[:, 1])
    hung = settled(simulation(points, faces, fabric, 0.018, [0, 1, 0], points[:, 1] == length, device), 0.5, 60)
    assert -hung[8:22, 1].mean() == pytest.approx(fabric.density * GRAVITY * length**2 / 2 / fabric.stretch, rel=0.15)


def test_woven_cloth_hangs_within_a_hundredth_of_its_length():
    points, faces = strip(30, 45, 0.018)
    length = np.ptp(points[:, 1])
    hung = settled(simulation(points, faces, Fabric(), 0.018, [0, 1, 0], points[:, 1] == length), 0.5, 40)
    assert 0 < -hung[15:30, 1].mean() < 0.01 * length


def test_free_cloth_falls_as_any_body_does(device):
    points, faces = strip(4, 4, 0.018)
    fallen = settled(simulation(points, faces, Fabric(), 0.018, [0, 0, 1], device=device), 0.2, 0)
    assert fallen == pytest.approx(points - [0, 0, GRAVITY * 0.2**2 / 2], abs=1e-3)


@pytest.mark.parametrize(("slope", "slides"), [(0.25, 0), (0.5, 1)])
def test_cloth_slides_down_a_slope_steeper_than_its_friction(slope, slides, device):
    points, faces = strip(4, 4, 0.018)
    up = np.array([-slope, 0, 1]) / np.hypot(slope, 1)
    cloth = simulation(points + np.array([0, 0, 0.005]), faces, Fabric(friction=0.3), 0.018, up, device=device)
    wanted = slides * GRAVITY * up[2] * (slope - 0.3) * 0.4**2 / 2
    assert settled(cloth, 0.4, 0, skin=[0, 1, 2]) == pytest.approx(points + np.array([wanted, 0, 0.005]), abs=0.003)


@pytest.mark.parametrize("seed", range(3))
def test_a_grouped_tree_finds_the_contacts_that_a_tree_for_each_row_does(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    balls = [trimesh.creation.icosphere(level, radius) for level, radius in [(2, 0.1), (1, 0.11)]]
    vertices, faces = (
        to_device(part, CPU) for part in concatenate_meshes((ball.vertices, ball.faces) for ball in balls)
    )
    x = to_device(unit(rng.normal(size=(2, 200, 3))) * rng.uniform(0.125, 0.17, (2, 200, 1)), CPU)

    def contacts():
        collider = BodyCollider(vertices, faces, np.array([0, 320, 400]), x.new_full(x.shape[:2], 0.005))
        collider.move_to(1.1 * vertices, np.arange(2))
        return collider.collide(x, 1.2 * vertices, to_device([4, 8], CPU), None)

    wanted = contacts()
    monkeypatch.setattr(devices, "on_host", lambda device: False)
    assert 50 < wanted.margins.count_nonzero() < 350
    assert all(
        found.numpy() == pytest.approx(own.numpy(), abs=1e-3) for found, own in zip(contacts(), wanted, strict=True)
    )


def test_skin_that_is_inside_out_does_not_draw_cloth_through_it():
    points, faces = strip(4, 4, 0.018)
    cloth = simulation(points + np.array([0, 0, 0.04]), faces, Fabric(), 0.018, [0, 0, 1])
    assert settled(cloth, 0.5, 0, skin=[0, 2, 1])[:, 2] == pytest.approx(0.005, abs=0.002)


def test_a_sheet_comes_to_lie_on_another_and_that_on_the_floor(device):
    points, faces = strip(6, 6, 0.018)
    both = np.vstack([points + np.array([0, 0, 0.02]), points * 0.7 + [0.015, 0.012, 0.06]])
    cloth = simulation(both, np.vstack([faces, faces + 36]), Fabric(), 0.018, [0, 0, 1], device=device)
    lower, upper = np.split(settled(cloth, 0.5, 10, floor=0)[:, 2], 2)
    assert lower == pytest.approx(0.003, abs=0.001) and upper == pytest.approx(0.015, abs=0.002)


def test_a_row_that_takes_no_substeps_stands_still():
    points, faces = strip(4, 4, 0.018)
    cloth = simulation(points, faces, Fabric(), 0.018, [0, 0, 1], start=1.5 * points)
    assert (settled(cloth, 0.05, 0, active=False) == 1.5 * points).all()


@pytest.mark.parametrize("seed", range(5))
def test_no_two_elements_of_a_colour_share_a_vertex(seed):
    rng = np.random.default_rng(seed)
    elements = np.array([rng.choice(30, 2 + seed % 3, replace=False) for _ in range(40 * seed)]).reshape(
        -1, 2 + seed % 3
    )
    order, starts = by_colour(elements.astype(int))
    assert sorted(order) == [*range(len(elements))] and starts[-1] == len(elements)
    assert all(len(np.unique(elements[some])) == elements[some].size for some in np.split(order, starts))
