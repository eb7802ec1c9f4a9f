"""One small refit of each kind. Each case gives all of its vertices, in metres."""

from unittest.mock import patch

import numpy as np

from lobofit import (
    PaperSettings,
    Settings,
    drape,
    drape_layers,
    fit_weights,
    load_avatar,
    load_garment,
    load_motion,
    pose,
    pose_in_clip,
    refit,
    refit_layers,
    simulate,
)
from lobofit.constants.cloth import WeightFitting
from lobofit.samples import accessories
from lobofit.samples.accessories import miniskirt, top_hat, with_fingers, with_lid, with_pocket
from lobofit.samples.bodies import Build, body
from tests.support import command, frill, pressing, vertices_of, write_config

CPU = Settings(device="cpu")


class Samples:
    """The files of `write_assets`, loaded."""

    def __init__(self, assets, scratch):
        self.assets = assets
        self.scratch = scratch
        self.model = load_avatar(assets / "model.glb")
        self.round = load_avatar(assets / "round.glb")
        self.tall = load_avatar(assets / "tall.glb")
        self.child = load_avatar(assets / "child.glb")
        self.skirt = load_garment(assets / "skirt.obj", self.model)
        self.sweater = load_garment(assets / "sweater.obj", self.model)
        self.walk = load_motion(assets / "model.glb")


def stacked(results):
    return np.vstack([result.vertices for result in results])


def rest(s):
    return refit(s.skirt, s.model, s.round, settings=CPU).vertices


def layers(s):
    return stacked(refit_layers([s.skirt, s.sweater], s.model, s.tall, settings=CPU))


def stitched(s):
    return stacked(refit_layers([s.skirt, frill(s.skirt)[0]], s.model, s.round, settings=CPU))


def altered(s):
    band = np.flatnonzero(s.skirt.vertices[:, 1] > s.skirt.vertices[:, 1].max() - 0.04)
    return refit(s.skirt, s.model, s.tall, settings=CPU, ease=0.01, length=0.8, rigid=band).vertices


def posed(s):
    return refit(s.sweater, s.model, pose(s.child, s.walk, 2), settings=CPU).vertices


def paper(s):
    settings = Settings(solver="paper", device="cpu", spacing=0.04, paper=PaperSettings(coarse_steps=20, fine_steps=10))
    return refit(s.skirt, s.model, s.round, settings=settings).vertices


def hat(s):
    return refit(top_hat(s.model), s.model, body(Build(head=1.6), 0.03), settings=CPU).vertices


def closed(s):
    return refit(with_lid(with_pocket(s.skirt)), s.model, s.round, settings=CPU).vertices


def glove(s):
    hand = with_fingers(s.model, 0.12, 0.07)
    return refit(accessories.glove(hand), hand.avatar, with_fingers(s.model, 0.35, 0.095).avatar, settings=CPU).vertices


def cycle(s):
    """The way back shows only in its error, which is a mean over all vertices of each layer."""
    results = refit_layers([s.skirt, s.sweater], s.model, s.round, cycle=True, settings=CPU)
    return np.array([[result.metrics.cycle_error, 0, 0] for result in results])


def draped(s):
    return drape(s.skirt, s.model, s.round, pose_in_clip(s.round, s.walk, 2), settings=CPU).vertices


def draped_layers(s):
    walking = pose_in_clip(s.tall, s.walk, 6)
    return stacked(drape_layers([s.skirt, s.sweater], s.model, s.tall, walking, settings=CPU))


def simulated(s):
    poses = [pose_in_clip(s.round, s.walk, frame) for frame in range(3)]
    return stacked(simulate(s.skirt, s.model, s.round, poses, s.walk.fps, settings=CPU))


def pinched(s):
    poses = [pressing(s.model, share) for share in (0.8, 1)]
    return stacked(simulate(s.skirt, s.model, s.model, poses, 10, settings=CPU))


def wrinkled(s):
    poses = [pose_in_clip(s.tall, s.walk, frame) for frame in range(2)]
    return stacked(simulate(miniskirt(), s.model, s.tall, poses, s.walk.fps, material="denim", settings=CPU))


def _run(s, **config):
    assert command("run", write_config(s.scratch, s.assets, previews=False, report=False, **config)) == 0
    return np.vstack(vertices_of(s.scratch / "out"))


def warm_started(s):
    """A pose of a run, with no drape."""
    walk = {"motion": s.assets / "model.glb", "frames": "4:5", "drape": False}
    return _run(s, poses={"walk": walk}, cycle=False)


def cached_frames(s):
    files = {"mesh": s.assets / "skirt.obj", "cache": s.assets / "skirt_walk.pc2", "source": s.assets / "model.glb"}
    return _run(s, own_garments={"sway": files | {"clip": "walk", "frames": "3:5"}}, cycle=False)


def skinned(s):
    """The skirt in a stride, moved by its fitted weights as a game engine would move it.

    They are fitted to a few poses only. A dozen extreme drapes would magnify rounding to millimetres.
    """
    with patch.multiple(WeightFitting, POSES=6, DRAPED_POSES=1):
        (weights,) = fit_weights([s.skirt], [s.skirt.vertices], s.model, settings=CPU)
    moves = pose(s.model, s.walk, 2).skeleton.transforms @ np.linalg.inv(s.model.skeleton.transforms)
    blended = np.einsum("vj,jab->vab", weights, moves)
    return np.einsum("vab,vb->va", blended[:, :3, :3], s.skirt.vertices) + blended[:, :3, 3]


FITS = [rest, layers, stitched, altered, posed, paper, hat, closed, glove, cycle, warm_started, cached_frames]
DRAPES = [draped, draped_layers, simulated, pinched, wrinkled, skinned]
