"""Tiny files of each format, and ways to look at what is made of them."""

import base64
import io
import json
from types import SimpleNamespace

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from lobofit import Garment
from lobofit.io.formats import format_of
from lobofit.io.output import Animation
from lobofit.io.scenes import read_scene
from lobofit.model.avatar import Skeleton
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement, affine
from tests.support import grid

POINTS, FACES = grid(3)
UVS, RED = POINTS[:, :2] * [1, 0.5], (200, 40, 40)
_HALF = {"Arm": ("Spine", 0.2, 1.4), "ForeArm": ("Arm", 0.45, 1.4), "Hand": ("ForeArm", 0.7, 1.4)}
_HALF |= {"UpLeg": ("Hips", 0.1, 0.9), "Leg": ("UpLeg", 0.1, 0.5), "Foot": ("Leg", 0.1, 0.1)}
_STICK = {"Hips": (None, 0, 1), "Spine": ("Hips", 0, 1.2), "Neck": ("Spine", 0, 1.5)} | {
    side + name: (side * (parent in _HALF) + parent, sign * x, y)
    for side, sign in [("Left", 1), ("Right", -1)]
    for name, (parent, x, y) in _HALF.items()
}
STICK = Skeleton(
    tuple(_STICK),
    np.array([[*_STICK].index(parent) if parent else -1 for parent, *_ in _STICK.values()]),
    affine(np.eye(3), np.array([(x, y, 0.0) for _, x, y in _STICK.values()])),
)


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def lines(start, rows):
    return "".join(f"{start}{' '.join(map(str, row))}\n" for row in rows)


def listed(rows):
    return str([tuple(row) for row in np.asarray(rows).tolist()])


def image(pixels=((RED,),), kind="PNG"):
    Image.fromarray(np.array(pixels, np.uint8)).save(content := io.BytesIO(), kind, lossless=True)
    return content.getvalue()


def pixel(content, at=(0, 0)):
    return Image.open(io.BytesIO(content)).convert("RGBA").getpixel(at)


def embedded(content):
    return "data:;base64," + base64.b64encode(content).decode()


def garment_of(path):
    scene = read_scene(path)
    return Garment(scene.mesh.vertices, scene.mesh.faces, str(path), scene)


def normals(mesh):
    a, b, c = mesh.vertices[mesh.faces.T]
    return np.cross(b - a, c - a) / 2


def gltf(*arrays, attributes=None, **document):
    """Accessors 0 and 1 are a square's vertices and faces, and `arrays` follow. `document` replaces any part."""
    views, accessors, data = [], [], b""
    for values in map(np.array, (POINTS, FACES.reshape(-1, 1), *arrays)):
        values = values.astype("<f4" if values.dtype.kind == "f" else "<u4")
        kind = {1: "SCALAR", 16: "MAT4"}.get(values.shape[1], f"VEC{values.shape[1]}")
        component = 5126 if values.dtype.kind == "f" else 5125
        accessors.append({"bufferView": len(views), "componentType": component, "count": len(values), "type": kind})
        views.append({"buffer": 0, "byteOffset": len(data), "byteLength": values.nbytes})
        data += values.tobytes()
    part = {"attributes": {"POSITION": 0, **(attributes or {})}, "indices": 1, "material": 0}
    plain = {"asset": {"version": "2.0"}, "buffers": [{"uri": embedded(data), "byteLength": len(data)}]}
    plain |= {"bufferViews": views, "accessors": accessors, "meshes": [{"primitives": [part]}], "materials": [{}]}
    return plain | {"nodes": [{"mesh": 0}]} | document


def save_gltf(folder, *arrays, **document):
    return save(folder / "a.gltf", json.dumps(gltf(*arrays, **document)))


def rich_gltf():
    """Every kind of look that glTF has."""
    moved = {"KHR_texture_transform": {"scale": [4, 2], "offset": [0.5, 0.25], "rotation": 0.3}}
    sheen = {"sheenColorFactor": [0.5, 0.25, 1], "sheenColorTexture": {"index": 1}}
    pbr = {"baseColorTexture": {"index": 0, "texCoord": 1, "extensions": moved}, "baseColorFactor": [1, 0.5, 1, 0.75]}
    pbr |= {"metallicRoughnessTexture": {"index": 1}, "roughnessFactor": 0.5, "metallicFactor": 0.25}
    material = {"name": "silk", "pbrMetallicRoughness": pbr, "extensions": {"KHR_materials_sheen": sheen}}
    material |= {"alphaMode": "MASK", "alphaCutoff": 0.25, "emissiveFactor": [0, 0.5, 0]}
    material |= {"normalTexture": {"index": 1, "scale": 0.5}, "occlusionTexture": {"index": 1, "strength": 0.5}}
    return gltf(
        UVS,
        UVS / 4,
        np.tile([0.2, 0.4, 0.6, 0.8], (9, 1)),
        attributes={"TEXCOORD_0": 2, "TEXCOORD_1": 3, "COLOR_0": 4},
        materials=[material],
        images=[{"uri": embedded(image([[(*RED, 51)]], "WEBP"))}, {"uri": embedded(image([[(10, 20, 30)]]))}],
        textures=[{"extensions": {"EXT_texture_webp": {"source": 0}}, "sampler": 0}, {"source": 1}],
        samplers=[{"wrapS": 33648, "wrapT": 33071, "magFilter": 9728}],
        extensionsRequired=["EXT_texture_webp"],
    )


def painted(folder, statements):
    """The square as an OBJ with UVs and one material."""
    save(folder / "a.mtl", f"newmtl cloth\n{statements}\n")
    faces = lines("f ", [[f"{k}/{k}" for k in face] for face in FACES + 1])
    return save(folder / "a.obj", f"mtllib a.mtl\n{lines('v ', POINTS)}{lines('vt ', UVS)}usemtl cloth\n{faces}")


def ply(columns=(), values=(), points=POINTS, faces=FACES):
    """`columns` are the types and names after x, y and z, and each vertex has the same `values` there."""
    head = f"ply\nformat ascii 1.0\nelement vertex {len(points)}\n"
    head += lines("property ", [*(("float", axis) for axis in "xyz"), *columns])
    head += f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    return head + lines("", [(*point, *values) for point in points]) + lines("", [(len(f), *f) for f in faces])


def usd(path, text, head="metersPerUnit = 1"):
    """A layer from text, stored as its extension says."""
    from pxr import Sdf

    layer = Sdf.Layer.CreateAnonymous(".usda")
    layer.ImportFromString(f"#usda 1.0\n(\n{head}\n)\n{text}")
    path.parent.mkdir(parents=True, exist_ok=True)
    layer.Export(str(path))
    return path


def usd_mesh(more="", points=POINTS, faces=FACES, name="Cloth", schema="MaterialBindingAPI"):
    return f"""def Mesh "{name}" (prepend apiSchemas = ["{schema}"]) {{
        point3f[] points = {listed(points)}
        int[] faceVertexCounts = {[len(face) for face in faces]}
        int[] faceVertexIndices = {np.concatenate(faces).tolist()}
        {more}
    }}\n"""


def bvh(along=None, degrees=(0, 20, 40), lying=0, stood=0, heading=0, padding=0, rig=STICK):
    """The left arm and leg rise as it walks along X.

    With `along`, each bone's own frame has that axis down the bone. `lying` turns the zero pose about X, `stood` the
    whole motion, and `heading` turns the body about Y.
    """
    below = [np.flatnonzero(rig.parents == joint) for joint in range(len(rig.names))]
    offsets = rig.joints - np.vstack([rig.joints, [0, 0, 0]])[rig.parents]
    own = [Rotation.from_euler("x", lying, degrees=True)] * len(below)
    for joint, children in enumerate(below if along else []):
        own[joint] = Rotation.align_vectors(offsets[children[0] if len(children) else joint], along)[0]
    world = Rotation.from_euler("x", stood, degrees=True)
    own.append((world * Rotation.from_euler("y", heading, degrees=True)).inv())
    rows = [[*world.apply(rig.joints[0] + [0.1 * frame, 0, 0])] for frame in range(len(degrees))]

    def text(joint):
        above = own[rig.parents[joint]].inv()
        axis = np.array({"LeftArm": [0, 0, 1], "LeftUpLeg": [-1, 0, 0]}.get(rig.names[joint], [0, 0, 0]))
        for row, angle in zip(rows, np.radians(degrees), strict=True):
            row += [*(above * Rotation.from_rotvec(angle * axis) * own[joint]).as_euler("ZXY", degrees=True)]
        channels = [f"{k}position" for k in "XYZ" if not joint] + [f"{k}rotation" for k in "ZXY"]
        head = lines("OFFSET ", [above.apply(offsets[joint]) * bool(joint)]) + lines(
            "CHANNELS ", [[len(channels), *channels]]
        )
        return f"{'JOINT' if joint else 'ROOT'} {rig.names[joint]}\n{{\n{head}{''.join(map(text, below[joint]))}}}\n"

    head = f"HIERARCHY\n{text(0)}MOTION\nFrames: {len(rows)}\nFrame Time: 0.04\n"
    return head + lines("", [np.round([*row, *[0] * padding], 5) for row in rows])


def alembic_sequence(frames, fps=30, mesh=None):
    """The bytes of a square whose Z is the number of its frame, with a triangle for a body."""
    mesh = mesh or Mesh.of(POINTS, FACES).with_uvs([UVS[FACES.ravel()]])
    body = SimpleNamespace(vertices=POINTS[:3], faces=np.array([[0, 1, 2]]))

    def cloth(k):
        return [mesh.vertices + np.array([0, 0, frames[k]])]

    animation = Animation([SimpleNamespace(mesh=mesh)], cloth, body, lambda _: body, frames, fps)
    return format_of("a.abc").write_animation("a.abc", animation, Placement())["a.abc"]
