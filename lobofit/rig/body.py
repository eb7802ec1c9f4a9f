"""An avatar made ready for refits, in the solvers' space."""

from functools import cached_property, lru_cache

from lobofit.arrays import Array
from lobofit.geometry.surface import Solid
from lobofit.rig.avatar import Avatar
from lobofit.rig.bones import parts


class Body:
    """Each part is built when first asked for, and then serves any number of garments."""

    def __init__(self, avatar: Avatar, rest: "Body | None" = None) -> None:
        """`rest` is the same body before it was posed."""
        self.avatar, self.rest = avatar, rest
        self.standard = avatar.skeleton.standard()
        self.skeleton = avatar.skeleton.moved(self.standard)

    @cached_property
    def solid(self) -> Solid:
        return Solid(self.standard(self.avatar.vertices), self.avatar.faces, self.rest.solid.skin.faces if self.rest else None)

    @cached_property
    def weights(self) -> Array:
        """(V, len(ROLES))."""
        return self.rest.weights if self.rest else self.avatar.role_weights()

    @cached_property
    def parts(self) -> Array:
        """(V, 6) how much each vertex belongs to the trunk, each limb and the head."""
        return self.rest.parts if self.rest else self.weights @ parts()


@lru_cache(maxsize=8)
def body_of(avatar: Avatar) -> Body:
    return Body(avatar)
