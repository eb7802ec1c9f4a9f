"""Pictures of meshes, drawn without a display."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, norm, unit
from lobofit.backend.jit import kernel
from lobofit.mesh.topology import face_normals, vertex_normals
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.preview.marks import CROSSING, KINDS, Colour, Marks, Spot, worst_place

SKIN: Colour = (214, 200, 186)
CLOTH: tuple[Colour, ...] = ((62, 122, 176), (222, 168, 72), (96, 160, 124), (150, 112, 178))
MARK = KINDS[CROSSING].colour
PAPER: Colour = (250, 249, 246)
INK: Colour = (36, 33, 28)
_AROUND = 2.0  # the close-up's half height, in radii of its place
_SHOWING_THROUGH = 0.4  # the opacity of a mark that something hides, in a close-up
_VIEWPOINTS = [*product(range(0, 360, 45), [0]), *product((0, 120, 240), (50, -50))]  # turns and tilts, in degrees
# Key, fill and rim, each as long as it is bright.
_LIGHTS = unit(np.array([[-0.55, 0.55, 0.65], [0.7, 0.1, 0.6], [0.3, 0.6, -0.6]])) * [[0.68], [0.22], [0.25]]


@dataclass(frozen=True, eq=False)
class Shape:
    vertices: Array  # (V, 3), Y up
    faces: Array  # (F, 3)
    colour: Colour = SKIN
    marked: Marks | Array | None = None  # bare indices of faces are drawn in red

    @cached_property
    def normals(self) -> tuple[Array, Array]:
        return vertex_normals(self.vertices, self.faces), face_normals(self.vertices, self.faces)

    @cached_property
    def colours(self) -> Array:
        """(F, 3). The gravest kind of mark is painted last."""
        colours = np.full((len(self.faces), 3), self.colour, float)
        if self.marked is not None:
            marks = self.marked if isinstance(self.marked, Mapping) else {CROSSING: self.marked}
            for name in reversed(list(marks)):
                colours[marks[name]] = KINDS[name].colour
        return colours


@kernel("void(f8[:,::1], f8[:,::1], f8[:,::1], i8[:,::1], f8[:,::1], f8[:,::1], f4[:,::1], u1[:,:,::1])")
def _rasterise(
    screen: Array, normals: Array, flat: Array, faces: Array, colours: Array, lights: Array, depth: Array, image: Array
) -> None:
    height, width = depth.shape
    for f in range(len(faces)):
        a, b, c = faces[f, 0], faces[f, 1], faces[f, 2]
        ax, ay, bx, by, cx, cy = screen[a, 0], screen[a, 1], screen[b, 0], screen[b, 1], screen[c, 0], screen[c, 1]
        area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        if not abs(area) > 1e-12:
            continue
        side = 1.0 if flat[f, 2] > 0 else -1.0
        for y in range(max(int(min(ay, by, cy)), 0), min(int(max(ay, by, cy)) + 1, height)):
            for x in range(max(int(min(ax, bx, cx)), 0), min(int(max(ax, bx, cx)) + 1, width)):
                v = ((x - ax) * (cy - ay) - (y - ay) * (cx - ax)) / area
                w = ((bx - ax) * (y - ay) - (by - ay) * (x - ax)) / area
                u = 1 - v - w
                z = u * screen[a, 2] + v * screen[b, 2] + w * screen[c, 2]
                if min(u, v, w) < -1e-9 or z <= depth[y, x]:
                    continue
                depth[y, x] = z
                nx = u * normals[a, 0] + v * normals[b, 0] + w * normals[c, 0]
                ny = u * normals[a, 1] + v * normals[b, 1] + w * normals[c, 1]
                nz = u * normals[a, 2] + v * normals[b, 2] + w * normals[c, 2]
                scale, light = side / (np.sqrt(nx * nx + ny * ny + nz * nz) + 1e-12), 0.3
                for k in range(len(lights)):
                    light += max(scale * (nx * lights[k, 0] + ny * lights[k, 1] + nz * lights[k, 2]), 0.0)
                for k in range(3):
                    image[y, x, k] = min(colours[f, k] * light, 255.0)


@dataclass(frozen=True, eq=False)
class _Camera:
    """Orthographic."""

    rotation: Array  # (3, 3), from the world to right, up and towards the eye, for row vectors
    centre: Array  # (3,) after that rotation
    zoom: float  # pixels a metre
    width: int
    height: int

    @classmethod
    def framing(cls, points: Array, turn: float, height: int) -> "_Camera":
        seen = points @ (rotation := _rotation(turn))
        low, high = seen.min(0), seen.max(0)
        zoom = height * 0.92 / max(high[1] - low[1], (high[0] - low[0]) / 3, 1e-9)
        return cls(rotation, (low + high) / 2, zoom, int(zoom * (high[0] - low[0]) + 0.08 * height + 1), height)

    @classmethod
    def near(cls, spot: Spot, rotation: Array, width: int, height: int) -> "_Camera":
        return cls(rotation, spot.centre @ rotation, height / (2 * _AROUND * spot.radius), width, height)

    def project(self, points: Array) -> Array:
        """(N, 3) pixels across and down, and metres towards the eye."""
        middle = [self.width / 2, self.height / 2, 0]
        return (points @ self.rotation - self.centre) * [self.zoom, -self.zoom, 1] + middle

    def render(self, shapes: Sequence[Shape]) -> tuple[Array, Array]:
        """(H, W, 3) colours, and (H, W) how near each pixel is to the eye."""
        image = np.full((self.height, self.width, 3), PAPER, np.uint8)
        depth = np.full(image.shape[:2], -np.inf, np.float32)
        for shape in shapes:
            smooth, flat = (normals @ self.rotation for normals in shape.normals)
            faces = np.ascontiguousarray(shape.faces, np.int64)
            _rasterise(self.project(shape.vertices), smooth, flat, faces, shape.colours, _LIGHTS, depth, image)
        return image, depth

    def picture(self, shapes: Sequence[Shape], through: Shape | None = None) -> Image.Image:
        """Drawn at twice the size, for smooth edges. `through` shows faintly where it is hidden."""
        twice = replace(self, zoom=2 * self.zoom, width=2 * self.width, height=2 * self.height)
        image = twice.render(shapes)[0]
        if through:
            over, depth = twice.render([through])
            at = np.isfinite(depth)
            image[at] = _SHOWING_THROUGH * over[at] + (1 - _SHOWING_THROUGH) * image[at]
        return Image.fromarray(image).reduce(2)


def _rotation(turn: float, tilt: float = 0) -> Array:
    return Rotation.from_euler("yx", (-turn, tilt), degrees=True).as_matrix().T


def draw(
    shapes: Sequence[Shape], turns: Sequence[float] = (0, 90), height: int = 360, frame: Array | None = None
) -> Image.Image:
    """Views side by side, each turned about Y by some degrees from the front.

    `frame` holds the (N, 3) points that the picture must show: by default, all of them.
    """
    frame = np.vstack([shape.vertices for shape in shapes]) if frame is None else frame
    return sheet([[_Camera.framing(frame, turn, height).picture(shapes) for turn in turns]])


def front_of(skeleton: Skeleton) -> float:
    """The turn about Y, in degrees, from which its front is seen."""
    left = skeleton.standard().rotation[0]
    return float(np.degrees(np.arctan2(-left[2], left[0])))


def dressed(
    avatar: Avatar, layers: Sequence[tuple[Array, Array, Marks | Array | None]], height: int = 320
) -> Image.Image:
    """Each layer's vertices, faces and marked faces on a body, from its front, side and back.

    Marks by kind also get a legend, and the worst place of the outermost layer that has any a ring and a close-up.
    """
    cloth = [Shape(v, faces, CLOTH[k % len(CLOTH)], marked) for k, (v, faces, marked) in enumerate(layers)]
    shapes, turns = [Shape(avatar.vertices, avatar.faces), *cloth], front_of(avatar.skeleton) + np.array([0, 90, 180])
    faulty = [(shape, shape.marked) for shape in cloth if isinstance(shape.marked, Mapping) and shape.marked]
    if not faulty:
        return draw(shapes, turns, height)
    (worst, marks), points, views = faulty[-1], np.vstack([shape.vertices for shape in shapes]), []
    spot = worst_place(worst.vertices, worst.faces, marks, float(np.ptp(avatar.vertices, axis=0).max()))
    for camera in (_Camera.framing(points, turn, height) for turn in turns):
        views.append(camera.picture(shapes))
        centre, radius = camera.project(spot.centre)[:2], 1.3 * spot.radius * camera.zoom
        ImageDraw.Draw(views[-1]).ellipse([*(centre - radius), *(centre + radius)], None, INK, height // 320 or 1)
    legend = _legend([name for name in KINDS if any(name in marked for _, marked in faulty)], height)
    near = _Camera.near(spot, best_view(shapes, worst, marks, spot, turns[0]), height, max(height - legend.height, 1))
    panel = sheet([[near.picture(shapes, _marks_near(worst, marks, spot))], [legend]])
    ImageDraw.Draw(panel).rectangle([0, 0, panel.width - 1, panel.height - 1], None, INK)
    return sheet([[*views, panel]])


def _marks_near(shape: Shape, marks: Marks, spot: Spot) -> Shape:
    faces = np.unique(np.concatenate(list(marks.values())))
    faces = faces[norm(shape.vertices[shape.faces[faces]].mean(1) - spot.centre) <= _AROUND * spot.radius]
    own = {name: np.flatnonzero(np.isin(faces, marked)) for name, marked in marks.items()}
    return Shape(shape.vertices, shape.faces[faces], shape.colour, own)


def best_view(shapes: Sequence[Shape], worst: Shape, marks: Marks, spot: Spot, front: float) -> Array:
    """(3, 3) columns right, up and towards the eye, from which most of a place's marks on `worst` can be seen."""
    marked = _marks_near(worst, marks, spot)

    def seen(rotation: Array) -> float:
        """Pixels of marks. One that is hidden counts for less, the more lies before it."""
        camera = _Camera.near(spot, rotation, 64, 64)
        depth = camera.render([marked])[1]
        at = np.isfinite(depth)
        return float((1 / (1 + 20 * (camera.render(shapes)[1][at] - depth[at]) / spot.radius)).sum())

    return max((_rotation(front + turn, tilt) for turn, tilt in _VIEWPOINTS), key=seen)


def _legend(kinds: Sequence[str], width: int) -> Image.Image:
    line = max(width // 22, 14)  # pixels
    pen = ImageDraw.Draw(picture := Image.new("RGB", (width, int(line * (len(kinds) + 1.4))), PAPER))
    font = ImageFont.load_default(0.8 * line)
    pen.text((0.4 * line, 0.7 * line), "Close-up of the worst place (ringed)", INK, font, "lm")
    for k, name in enumerate(kinds):
        middle = (k + 1.7) * line
        pen.rectangle([0.4 * line, middle - 0.35 * line, 1.1 * line, middle + 0.35 * line], KINDS[name].colour)
        pen.text((1.5 * line, middle), KINDS[name].legend, INK, font, "lm")
    return picture


def png(picture: Image.Image) -> bytes:
    picture.save(content := io.BytesIO(), "PNG")
    return content.getvalue()


def gif(pictures: Sequence[Image.Image], fps: float) -> bytes:
    first, *others = pictures
    first.save(
        content := io.BytesIO(), "GIF", save_all=True, append_images=others, duration=max(20, 1000 / fps), loop=0
    )
    return content.getvalue()


def sheet(rows: Sequence[Sequence[Image.Image]]) -> Image.Image:
    """Pictures in a grid, each centred at the foot of its cell."""
    widths = [max(row[k].width for row in rows if k < len(row)) for k in range(max(map(len, rows)))]
    heights = [max(cell.height for cell in row) for row in rows]
    page = Image.new("RGB", (sum(widths), sum(heights)), PAPER)
    for r, row in enumerate(rows):
        for k, cell in enumerate(row):
            page.paste(cell, (sum(widths[:k]) + (widths[k] - cell.width) // 2, sum(heights[: r + 1]) - cell.height))
    return page
