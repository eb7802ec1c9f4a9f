"""The sample bodies on other rigs, and with hair."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lobofit import make_avatar
from lobofit.io.gltf.builder import Builder
from lobofit.io.gltf.write import add_mesh, add_skeleton, add_skin, all_influences
from lobofit.model.avatar import Skeleton
from lobofit.model.scene import Mesh
from lobofit.model.space import affine
from tests.support import grid


class Rig:
    """An avatar's mesh and joints, to edit by name."""

    def __init__(self, avatar):
        skeleton = avatar.skeleton
        names = [role for role, _ in sorted(skeleton.roles.items(), key=lambda item: item[1])]
        self.vertices = avatar.vertices.copy()
        self.faces = avatar.faces
        self.at = {name: skeleton.at(name).copy() for name in names}
        self.parent = {name: names[k] if k >= 0 else None for name, k in zip(names, skeleton.parents, strict=False)}
        self.skin = dict(zip(names, avatar.weights.toarray().T, strict=False))

    def add(self, name, parent, at, skin_of=None):
        """A new joint, which takes all the skin of another."""
        self.at[name] = np.array(at, float)
        self.parent[name] = parent
        self.skin[name] = np.zeros(len(self.vertices))
        if skin_of:
            self.skin[name], self.skin[skin_of] = self.skin[skin_of], self.skin[name]

    def divide(self, name, tail, fraction):
        """A twist joint in the chain before `tail`, with half of that bone's skin."""
        head = self.parent[tail]
        self.add(name, head, self.at[head] + fraction * (self.at[tail] - self.at[head]))
        self.skin[name] = self.skin[head] = self.skin[head] / 2
        self.parent[tail] = name

    def remove(self, name, heir):
        self.skin[heir] = self.skin[heir] + self.skin.pop(name)
        above = self.parent.pop(name)
        self.parent = {joint: above if parent == name else parent for joint, parent in self.parent.items()}
        del self.at[name]

    def attach(self, vertices, faces, joints):
        """More surface, each of whose vertices follows the named joint."""
        self.faces = np.vstack([self.faces, faces + len(self.vertices)])
        self.vertices = np.vstack([self.vertices, vertices])
        joints = np.broadcast_to(joints, len(vertices))
        self.skin = {name: np.r_[weights, joints == name] for name, weights in self.skin.items()}

    @property
    def weights(self):
        return np.column_stack([self.skin[name] for name in self.at])

    def skeleton(self, rename=str):
        names = list(self.at)
        parents = np.array([names.index(self.parent[name]) if self.parent[name] else -1 for name in names])
        return Skeleton(tuple(map(rename, names)), parents, affine(np.eye(3), np.array(list(self.at.values()))))

    def avatar(self, rename=str, **more):
        rig = self.skeleton(rename)
        return make_avatar(self.vertices, self.faces, rig.names, rig.parents, rig.joints, self.weights, **more)

    def anonymous(self):
        return self.avatar(lambda name: f"bone{list(self.at).index(name)}")


def write_rigs(path, rename=str, **rigs):
    """A GLB with each rig as a named mesh on a skeleton of its own."""
    skeletons = [rig.skeleton(rename) for rig in rigs.values()]
    starts = np.cumsum([0, *(len(skeleton.names) for skeleton in skeletons)])
    parents = [np.where(own.parents < 0, -1, own.parents + k) for own, k in zip(skeletons, starts, strict=False)]
    names = tuple(name for skeleton in skeletons for name in skeleton.names)
    transforms = np.vstack([skeleton.transforms for skeleton in skeletons])
    glb = Builder()
    world = add_skeleton(glb, replace(skeletons[0], names=names, parents=np.hstack(parents), transforms=transforms))
    for (name, rig), start, end in zip(rigs.items(), starts, starts[1:], strict=False):
        skin = add_skin(glb, range(start, end), world[start:end])
        add_mesh(glb, name, Mesh.of(rig.vertices, rig.faces), skin, all_influences(sparse.csr_array(rig.weights)))
    path.write_bytes(glb.finish())
    return path


def hair(avatar, length, gap, thickness=0.0):
    """A sheet from the back of the skull down the back, or with a thickness a closed slab. Its first row is the top."""
    points, faces = grid(12)
    heights = avatar.skeleton.at("Head")[1] + 0.1 - (0.1 + length) * points[:, 1]
    middle = avatar.vertices[np.abs(avatar.vertices[:, 0]) < 0.08]
    back = np.array([middle[np.abs(middle[:, 1] - height) < 0.04, 2].min() for height in heights])
    sheet = np.column_stack([0.16 * (points[:, 0] - 0.5), heights, back - gap])
    if not thickness:
        return sheet, faces
    sides = faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    a, b = np.array([side for side in sides.tolist() if side[::-1] not in sides.tolist()]).T
    count = len(sheet)
    rim = np.column_stack([b, a, a + count, b, a + count, b + count]).reshape(-1, 3)
    return np.vstack([sheet, sheet - [0, 0, thickness]]), np.vstack([faces, faces[:, ::-1] + count, rim])
