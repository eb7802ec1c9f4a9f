"""Preview images of meshes, drawn by a small software rasteriser that needs no display or GPU."""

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
from lobofit.preview.marks import CROSSING, KINDS, Colour, Marks, Spot, worst_cluster

SKIN: Colour = (214, 200, 186)
CLOTH: tuple[Colour, ...] = ((62, 122, 176), (222, 168, 72), (96, 160, 124), (150, 112, 178))  # for each layer in turn
MARK = KINDS[CROSSING].colour
_BACKGROUND: Colour = (250, 249, 246)
_INK: Colour = (36, 33, 28)  # of text and outlines

# The key, fill and rim lights, in camera space. Each is its direction times its intensity.
# The key is 55° off the line of sight, so that the two sides of a shallow fold differ.
_LIGHTS = unit(np.array([[-0.64, 0.5, 0.56], [0.7, 0.1, 0.6], [0.3, 0.6, -0.6]])) * [[0.76], [0.24], [0.25]]
_AMBIENT = 0.3
_SUPERSAMPLING = 2  # samples along each side of a pixel, for antialiasing

_LEAST_CLOSE_HEIGHT = 0.8  # of a close frame, over the cloth's greatest extent, so that no picture is very wide
_LEAST_CLOSE_SHARE = 0.4  # and over the body's, so that a small garment is seen in its place
_DRAPE_YAWS, _DRAPE_PITCH = (40, 180, 290), 20  # degrees. From there a seated figure's lap shows.
_GIF_COLOURS = 64

_CLOSE_UP_EXTENT = 2.0  # half the close-up's height, in radii of its spot
_HIDDEN_MARK_OPACITY = 0.4  # in the close-up
_CLOSE_UP_VIEWS = [*product(range(0, 360, 45), [0]), *product((0, 120, 240), (50, -50))]  # yaw and pitch, in degrees
_TRIAL_PIXELS = 64  # the side of the renders by which those views are compared
_OCCLUSION_PENALTY = 20  # a mark hidden at a depth of d spot radii counts as 1 / (1 + penalty·d) of a visible one


@dataclass(frozen=True, eq=False)
class Shape:
    """A triangle mesh to draw in one colour, apart from its marked faces."""

    vertices: Array  # (V, 3), with Y up
    faces: Array  # (F, 3)
    colour: Colour = SKIN
    marked: Marks | Array | None = None  # a plain array of face indices is drawn in the colour MARK

    @cached_property
    def normals(self) -> tuple[Array, Array]:
        """(V, 3) vertex normals and (F, 3) face normals."""
        return vertex_normals(self.vertices, self.faces), face_normals(self.vertices, self.faces)

    @cached_property
    def colours(self) -> Array:
        """(F, 3) face colours. A face with several marks shows the most severe."""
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
    """Draw triangles into an (H, W, 3) image and its (H, W) z-buffer, with two-sided Lambert shading per pixel.

    `screen` is (V, 3), from `_Camera.project`. `normals` (V, 3), the face normals `flat` (F, 3) and `lights` (L, 3) are
    in camera space. `colours` is (F, 3). A larger depth is nearer to the eye.
    """
    height, width = depth.shape
    for f in range(len(faces)):
        a, b, c = faces[f]
        ax, ay, az = screen[a]
        bx, by, bz = screen[b]
        cx, cy, cz = screen[c]
        double_area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        if not abs(double_area) > 1e-12:  # degenerate, or NaN
            continue
        facing = 1.0 if flat[f, 2] > 0 else -1.0
        for y in range(max(int(min(ay, by, cy)), 0), min(int(max(ay, by, cy)) + 1, height)):
            for x in range(max(int(min(ax, bx, cx)), 0), min(int(max(ax, bx, cx)) + 1, width)):
                # The pixel's barycentric coordinates are u, v and w.
                v = ((x - ax) * (cy - ay) - (y - ay) * (cx - ax)) / double_area
                w = ((bx - ax) * (y - ay) - (by - ay) * (x - ax)) / double_area
                u = 1 - v - w
                z = u * az + v * bz + w * cz
                if min(u, v, w) < -1e-9 or z <= depth[y, x]:
                    continue
                depth[y, x] = z
                nx = u * normals[a, 0] + v * normals[b, 0] + w * normals[c, 0]
                ny = u * normals[a, 1] + v * normals[b, 1] + w * normals[c, 1]
                nz = u * normals[a, 2] + v * normals[b, 2] + w * normals[c, 2]
                normaliser = facing / (np.sqrt(nx * nx + ny * ny + nz * nz) + 1e-12)
                intensity = _AMBIENT
                for k in range(len(lights)):
                    intensity += max(normaliser * (nx * lights[k, 0] + ny * lights[k, 1] + nz * lights[k, 2]), 0.0)
                for k in range(3):
                    image[y, x, k] = min(colours[f, k] * intensity, 255.0)


@dataclass(frozen=True, eq=False)
class _Camera:
    """An orthographic camera. In its space X is to the right, Y is up and Z is towards the eye."""

    rotation: Array  # (3, 3) whose columns are those axes in the world
    centre: Array  # (3,) the point in the middle of the image, in camera space
    zoom: float  # pixels per metre
    width: int  # pixels
    height: int

    @classmethod
    def framing(cls, points: Array, yaw: float, height: int, pitch: float = 0) -> "_Camera":
        """A camera that shows all (N, 3) points with a margin. The aspect ratio is at most about 3:1."""
        rotation = _view_rotation(yaw, pitch)
        rotated = points @ rotation
        low = rotated.min(0)
        high = rotated.max(0)
        zoom = height * 0.92 / max(high[1] - low[1], (high[0] - low[0]) / 3, 1e-9)
        return cls(rotation, (low + high) / 2, zoom, int(zoom * (high[0] - low[0]) + 0.08 * height + 1), height)

    @classmethod
    def close_up(cls, spot: Spot, rotation: Array, width: int, height: int) -> "_Camera":
        return cls(rotation, spot.centre @ rotation, height / (2 * _CLOSE_UP_EXTENT * spot.radius), width, height)

    def project(self, points: Array) -> Array:
        """Map (N, 3) world points to pixels from the left, pixels from the top, and metres towards the eye."""
        middle = [self.width / 2, self.height / 2, 0]
        return (points @ self.rotation - self.centre) * [self.zoom, -self.zoom, 1] + middle

    def render(self, shapes: Sequence[Shape]) -> tuple[Array, Array]:
        """The (H, W, 3) image and its (H, W) z-buffer, which is -inf on the background."""
        image = np.full((self.height, self.width, 3), _BACKGROUND, np.uint8)
        depth = np.full(image.shape[:2], -np.inf, np.float32)
        for shape in shapes:
            smooth, flat = (normals @ self.rotation for normals in shape.normals)
            faces = np.ascontiguousarray(shape.faces, np.int64)
            _rasterise(self.project(shape.vertices), smooth, flat, faces, shape.colours, _LIGHTS, depth, image)
        return image, depth

    def picture(self, shapes: Sequence[Shape], overlay: Shape | None = None) -> Image.Image:
        """An antialiased image. `overlay` is blended over it, and so shows faintly even where it is hidden."""
        camera = replace(
            self,
            zoom=_SUPERSAMPLING * self.zoom,
            width=_SUPERSAMPLING * self.width,
            height=_SUPERSAMPLING * self.height,
        )
        image, _ = camera.render(shapes)
        if overlay:
            overlay_image, depth = camera.render([overlay])
            mask = np.isfinite(depth)
            image[mask] = _HIDDEN_MARK_OPACITY * overlay_image[mask] + (1 - _HIDDEN_MARK_OPACITY) * image[mask]
        return Image.fromarray(image).reduce(_SUPERSAMPLING)


def _view_rotation(yaw: float, pitch: float = 0) -> Array:
    """The rotation of a camera that orbits from +Z by `yaw` degrees about Y, and rises by `pitch` degrees."""
    return Rotation.from_euler("yx", (-yaw, pitch), degrees=True).as_matrix().T


def draw(
    shapes: Sequence[Shape], turns: Sequence[float] = (0, 90), height: int = 360, frame: Array | None = None
) -> Image.Image:
    """Views side by side, one for each yaw in `turns`: degrees about Y from the front. `height` is in pixels.

    `frame` holds the (N, 3) points that each view must show. By default they are all the shapes' vertices.
    """
    frame = np.vstack([shape.vertices for shape in shapes]) if frame is None else frame
    return sheet([[_Camera.framing(frame, yaw, height).picture(shapes) for yaw in turns]])


def around(cloth: Array, body: Array) -> Array:
    """Points that frame (N, 3) cloth closely: its own, and a little of the (W, 3) body's height above and below it."""
    low, high = cloth.min(0), cloth.max(0)
    reach = max(
        (high - low)[1], _LEAST_CLOSE_HEIGHT * (high - low).max(), _LEAST_CLOSE_SHARE * np.ptp(body, axis=0).max()
    )
    return np.vstack([cloth, (low + high) / 2 + np.outer([-0.5, 0.5], [0, reach, 0])])


def front_of(skeleton: Skeleton) -> float:
    """The yaw, in degrees, from which a body is seen from its front."""
    left = skeleton.standard().rotation[0]
    return float(np.degrees(np.arctan2(-left[2], left[0])))


def dressed(
    avatar: Avatar,
    layers: Sequence[tuple[Array, Array, Marks | Array | None]],
    height: int = 320,
    closely: bool = False,
) -> Image.Image:
    """A body from its front, side and back, wearing layers that are each given as vertices, faces and marks.

    If any marks are by kind, the worst cluster on the outermost such layer is ringed, and a close-up of it is added
    with a legend. Drawn `closely`, it shows the outermost layer and what is near that, obliquely and from above.
    """
    cloth = [Shape(vertices, faces, CLOTH[k % len(CLOTH)], marks) for k, (vertices, faces, marks) in enumerate(layers)]
    shapes = [Shape(avatar.vertices, avatar.faces), *cloth]
    yaws = front_of(avatar.skeleton) + np.array(_DRAPE_YAWS if closely else (0, 90, 180))
    pitch = _DRAPE_PITCH if closely else 0
    points = around(cloth[-1].vertices, avatar.vertices) if closely else np.vstack([shape.vertices for shape in shapes])
    cameras = [_Camera.framing(points, yaw, height, pitch) for yaw in yaws]
    faulty = [(shape, shape.marked) for shape in cloth if isinstance(shape.marked, Mapping) and shape.marked]
    if not faulty:
        return sheet([[camera.picture(shapes) for camera in cameras]])
    outermost, marks = faulty[-1]
    spot = worst_cluster(outermost.vertices, outermost.faces, marks, float(np.ptp(avatar.vertices, axis=0).max()))
    views = [_ringed_view(camera, shapes, spot) for camera in cameras]
    legend = _legend([name for name in KINDS if any(name in marked for _, marked in faulty)], height)
    rotation = best_view(shapes, outermost, marks, spot, yaws[0])
    camera = _Camera.close_up(spot, rotation, height, max(height - legend.height, 1))
    panel = sheet([[camera.picture(shapes, _marks_near(outermost, marks, spot))], [legend]])
    ImageDraw.Draw(panel).rectangle([0, 0, panel.width - 1, panel.height - 1], outline=_INK)
    return sheet([[*views, panel]])


def _ringed_view(camera: _Camera, shapes: Sequence[Shape], spot: Spot) -> Image.Image:
    view = camera.picture(shapes)
    centre = camera.project(spot.centre)[:2]
    radius = 1.3 * spot.radius * camera.zoom
    ImageDraw.Draw(view).ellipse(
        [*(centre - radius), *(centre + radius)], outline=_INK, width=camera.height // 320 or 1
    )
    return view


def _marks_near(shape: Shape, marks: Marks, spot: Spot) -> Shape:
    """A shape of only the marked faces that are within the close-up of a spot."""
    face_ids = np.unique(np.concatenate(list(marks.values())))
    centroids = shape.vertices[shape.faces[face_ids]].mean(1)
    face_ids = face_ids[norm(centroids - spot.centre) <= _CLOSE_UP_EXTENT * spot.radius]
    renumbered = {name: np.flatnonzero(np.isin(face_ids, marked)) for name, marked in marks.items()}
    return Shape(shape.vertices, shape.faces[face_ids], shape.colour, renumbered)


def best_view(shapes: Sequence[Shape], worst: Shape, marks: Marks, spot: Spot, front: float) -> Array:
    """The camera rotation that best shows the `marks` of the shape `worst` near `spot`. `front` is from `front_of`.

    Its (3, 3) columns are the directions right, up and towards the eye.
    """
    marked = _marks_near(worst, marks, spot)

    def visibility(rotation: Array) -> float:
        """The number of pixels of marks. A hidden one counts for less, the deeper it is behind the visible surface."""
        camera = _Camera.close_up(spot, rotation, _TRIAL_PIXELS, _TRIAL_PIXELS)
        _, mark_depth = camera.render([marked])
        _, scene_depth = camera.render(shapes)
        mask = np.isfinite(mark_depth)
        return float((1 / (1 + _OCCLUSION_PENALTY * (scene_depth[mask] - mark_depth[mask]) / spot.radius)).sum())

    return max((_view_rotation(front + yaw, pitch) for yaw, pitch in _CLOSE_UP_VIEWS), key=visibility)


def _legend(kinds: Sequence[str], width: int) -> Image.Image:
    """The close-up's caption, and a line with a colour swatch for each kind of mark."""
    line = max(width // 22, 14)  # the height of a line, in pixels
    picture = Image.new("RGB", (width, int(line * (len(kinds) + 1.4))), _BACKGROUND)
    pen = ImageDraw.Draw(picture)
    font = ImageFont.load_default(0.8 * line)
    pen.text((0.4 * line, 0.7 * line), "Close-up of the worst place (ringed)", _INK, font, anchor="lm")
    for k, name in enumerate(kinds):
        y = (k + 1.7) * line
        pen.rectangle([0.4 * line, y - 0.35 * line, 1.1 * line, y + 0.35 * line], KINDS[name].colour)
        pen.text((1.5 * line, y), KINDS[name].legend, _INK, font, anchor="lm")
    return picture


def png(picture: Image.Image) -> bytes:
    content = io.BytesIO()
    picture.save(content, "PNG", compress_level=4)  # the default takes twice as long, to save 6%
    return content.getvalue()


def gif(pictures: Sequence[Image.Image], fps: float) -> bytes:
    """A looping animation. Each frame lasts at least 20 ms."""
    first, *others = (picture.convert("RGB").quantize(_GIF_COLOURS) for picture in pictures)
    content = io.BytesIO()
    first.save(content, "GIF", save_all=True, append_images=others, duration=max(20, 1000 / fps), loop=0)
    return content.getvalue()


def sheet(rows: Sequence[Sequence[Image.Image]]) -> Image.Image:
    """A contact sheet: rows of pictures in a grid, each centred at the bottom of its cell."""
    widths = [max(row[k].width for row in rows if k < len(row)) for k in range(max(map(len, rows)))]
    heights = [max(picture.height for picture in row) for row in rows]
    page = Image.new("RGB", (sum(widths), sum(heights)), _BACKGROUND)
    for r, row in enumerate(rows):
        for k, picture in enumerate(row):
            left = sum(widths[:k]) + (widths[k] - picture.width) // 2
            page.paste(picture, (left, sum(heights[: r + 1]) - picture.height))
    return page
