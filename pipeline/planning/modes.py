"""The kinds of row. Planning gives each triple its mode, and nothing works it out again."""

from enum import Enum

from pipeline.config.schema import PoseConfig


class Mode(Enum):
    """How a triple is solved. `pipeline.worker.solving` has the steps of each."""

    REST = "rest"  # the avatar as its file has it
    POSED = "posed"  # a pose, fitted by geometry alone from the rest fit
    DRAPED = "draped"  # a pose, in which the rest fit settles under gravity
    SIMULATED = "simulated"  # a frame of one continuous simulation
    CACHED = "cached"  # a frame of the garment's own point cache

    @classmethod
    def of_pose(cls, pose: PoseConfig | None) -> "Mode":
        """For a garment that has no cache."""
        if pose is None:
            return cls.REST
        if pose.simulate:
            return cls.SIMULATED
        return cls.DRAPED if pose.drape else cls.POSED

    @property
    def dynamic(self) -> bool:
        """Whether the cloth is simulated, so that its fabric and pins matter."""
        return self in (Mode.DRAPED, Mode.SIMULATED)
