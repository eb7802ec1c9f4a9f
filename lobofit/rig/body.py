"""An avatar made ready for refits, in the solvers' space."""

from functools import cached_property

from lobofit.arrays import Array
from lobofit.geometry.surface import Solid
from lobofit.rig.avatar import Avatar


class Body:
    """Each part is built when first asked for, and then serves any number of garments."""

    def __init__(self, avatar: Avatar) -> None:
        self.avatar = avatar
        self.standard = avatar.skeleton.standard()
        self.skeleton = avatar.skeleton.moved(self.standard)

    @cached_property
    def solid(self) -> Solid:
        return Solid(self.standard(self.avatar.vertices), self.avatar.faces)

    @cached_property
    def weights(self) -> Array:
        """(V, len(ROLES))."""
        return self.avatar.role_weights()
