"""Every config key, with its type, range and default. `docs/config.md` explains them."""

from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal

from pydantic import Field, GetPydanticSchema, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from lobofit.model.fabric import Fabric
from lobofit.model.roles import ROLES
from lobofit.model.settings import RESULT_FORMATS, Settings

PHENOTYPES = ("gender", "age", "muscle", "weight", "height", "proportions")
DRAWN_KEYS = ("material", "ease", "length", "phenotype", "betas")  # each may have draws, in an entry that has `typed`
PART_KEYS = ("pinned", "rigid")  # each takes names of parts, or under KEY_file a file of vertex indices
SEQUENCE_FORMATS = ("pc2", "npz", "usd", "glb", "abc")
RAY, IN_PROCESS = EXECUTORS = "ray", "in-process"


def one_of(*choices: str) -> GetPydanticSchema:
    """`Literal`, for choices that are listed elsewhere."""
    return GetPydanticSchema(lambda _, handler: handler(Literal[choices]))


Role = Annotated[str, one_of(*ROLES)]
Trait = Annotated[str, one_of(*PHENOTYPES)]
Share = Annotated[float, Field(ge=0, le=1)]
# An entry's `typed` is not a key. It has `material`, and each key with draws, as they were given.
# The key's own field then has the first value that it can take, until planning draws one.
AsTyped = dict[str, Any]


def path(default: str | None = None) -> Any:
    """A file, given relative to the config."""
    return field(default=default, metadata={"path": True})


@dataclass(frozen=True)
class Credited:
    licence: str | None = None
    credit: str | None = None


@dataclass(frozen=True)
class Reading:
    units: str | None = None
    up: str | None = None
    facing: str | None = None
    include: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    allow_outside: bool = False


@dataclass(frozen=True)
class ColliderConfig:
    mesh: str | None = path()
    units: str | None = None  # null: as its file declares, or else as its avatar's
    up: str | None = None
    allow_outside: bool = False


@dataclass(frozen=True)
class AvatarConfig(Credited, Reading):
    mesh: str | None = path()
    bones: dict[Role, str] = field(default_factory=dict)
    joints: str | None = path()
    weights: str | None = path()
    betas: list[float] = field(default_factory=list)
    population: PositiveInt | None = None  # so many sampled bodies: of its SMPL model, or with no mesh of anny
    seed: NonNegativeInt = 0
    phenotype: dict[Trait, Share] = field(default_factory=dict)  # what the population's bodies have in common
    clip: str | None = None  # of its own file
    cache: str | None = path()  # its vertices in each frame
    frames: str | None = None
    fps: PositiveFloat | None = None
    loop: bool = False
    colliders: list[ColliderConfig] = field(default_factory=list)
    typed: AsTyped = field(default_factory=dict, kw_only=True)

    @property
    def animated(self) -> bool:
        return bool(self.clip or self.cache)


@dataclass(frozen=True)
class Altered(Reading):
    """Null is the garment's value for a layer, and otherwise no change."""

    ease: float | None = None  # metres more from the skin
    length: float | None = None  # a factor on how far sleeves and hems reach
    rigid: list[str] | None = field(default=None, metadata={"or_file": "rigid_file"})  # names of parts
    rigid_file: str | None = path()
    sewn: bool | None = field(default=None, kw_only=True)  # to the layers under it; null: as it looks
    subdivide: float | None = field(default=None, kw_only=True)  # metres: the length to refine its edges to


@dataclass(frozen=True)
class LayerConfig(Altered):
    mesh: str | None = path()
    fit: str | None = path()
    cache: str | None = path()
    material: Fabric | None = None  # null: the garment's, or cotton
    pinned: list[str] | None = field(default=None, metadata={"or_file": "pinned_file"})  # names of parts
    pinned_file: str | None = path()
    # The avatar that it was made for. Once loaded, a garment has one, and a layer only if its own is another.
    source: AvatarConfig | None = field(default=None, kw_only=True)
    typed: AsTyped = field(default_factory=dict, kw_only=True)


@dataclass(frozen=True)
class LayerPattern(LayerConfig):
    """A loaded layer whose `mesh` is a pattern. `pipeline.config.outfits` has their combinations."""

    matches: dict[str, str] = field(default_factory=dict, kw_only=True)  # each file, by its part of an outfit's name


@dataclass(frozen=True)
class GarmentConfig(Credited, LayerConfig):
    layers: list[LayerConfig] = field(default_factory=list)
    avatars: list[str] = field(default_factory=list)  # the only ones to wear it
    clip: str | None = None
    motion: str | None = path()  # where the source's clip is, if not in its own file
    source_cache: str | None = path()
    source_joints: str | None = path()
    frames: str | None = None
    fps: PositiveFloat | None = None
    frame_offset: int | None = None  # null: as the cache's file says
    settings: Settings | None = None  # over the run's own
    overrides: dict[str, "GarmentConfig"] = field(default_factory=dict)  # by avatar; once loaded, with all its keys
    wrinkles: bool | None = None  # null: as the run says

    @property
    def moving(self) -> bool:
        return any(layer.cache for layer in self.layers)


@dataclass(frozen=True)
class PoseConfig(Credited):
    motion: str | None = path()
    clip: str | None = None
    frames: str | None = None
    sample: PositiveInt | None = None
    seed: NonNegativeInt = 0
    fps: PositiveFloat | None = None
    bones: dict[Role, str] = field(default_factory=dict)
    up: str | None = None
    clear_limbs: bool | None = None  # null: as the run says
    drape: bool | None = None
    simulate: bool = False
    wrinkles: bool | None = None  # null: as the garment or the run says
    loop: bool = False


@dataclass(frozen=True)
class Limits:
    """Past one of these a row is rejected. Null sets none."""

    self_intersection_ratio: NonNegativeFloat | None = 0.0  # of those that are not the source's own
    penetration_ratio: NonNegativeFloat | None = 0.0
    crossing_ratio: NonNegativeFloat | None = 0.0
    wrinkle_error: NonNegativeFloat | None = None
    shear_error: NonNegativeFloat | None = None
    fit_error: NonNegativeFloat | None = None
    cycle_error: NonNegativeFloat | None = None
    standoff: NonNegativeFloat | None = 0.05
    swallowed: NonNegativeFloat | None = 0.4
    seam_gap: NonNegativeFloat | None = 0.015
    cloth_speed: NonNegativeFloat | None = 0.25
    stretch: NonNegativeFloat | None = 1.4
    squash: NonNegativeFloat | None = 0.5  # the least that it may be
    pose_depth: NonNegativeFloat = 0.03  # past this a pose is flagged
    reject_flagged_poses: bool = False
    slip: NonNegativeFloat | None = 0.06
    pinched: NonNegativeFloat | None = 0.25
    pop: NonNegativeFloat | None = 0.02


@dataclass(frozen=True)
class Cluster:
    address: str | None = None
    autoscale: bool = False


@dataclass(frozen=True)
class Resources:
    """What one task asks Ray for."""

    cpus: PositiveInt = 1
    memory_gb: NonNegativeFloat = 1.0
    gpus: NonNegativeFloat | None = None  # for each GPU worker; null: one, where the cluster has any
    use_cpu_nodes: bool = True  # beside GPUs, let the CPUs that do not feed them solve too


@dataclass(frozen=True)
class Config(Settings):
    out: str | None = path()
    garments: dict[str, GarmentConfig] = field(default_factory=dict)
    avatars: dict[str, AvatarConfig] = field(default_factory=dict)
    poses: dict[str, PoseConfig] = field(default_factory=dict)
    clear_limbs: bool = True
    drape: bool = True
    cycle: bool = True
    limits: Limits = field(default_factory=Limits)
    format: Annotated[str, one_of(*RESULT_FORMATS)] = "obj"
    body_format: Annotated[str, one_of(*RESULT_FORMATS)] = "obj"
    sequence_formats: list[Annotated[str, one_of(*SEQUENCE_FORMATS)]] = field(default_factory=lambda: ["pc2"])
    dressed: bool = False  # for rows at rest, also write the avatar's own file wearing the result
    hide_covered: bool = False
    previews: bool = True
    report: bool = True
    sample: PositiveInt | None = None
    seed: NonNegativeInt = 0
    triples: str | None = path()
    shard: str | None = None
    executor: Annotated[str, one_of(*EXECUTORS)] = RAY
    workers: PositiveInt | None = None
    batch: str = "auto"  # or the number of triples solved together
    cluster: Cluster = field(default_factory=Cluster)
    resources: Resources = field(default_factory=Resources)
    retries: NonNegativeInt = 2
    timeout_s: PositiveFloat = 1800.0
    stop_after_failures: NonNegativeInt = 20
    allow_failed_rows: bool = False  # exit 0 though some rows failed


@dataclass(frozen=True)
class Options(Settings):
    """The keys of `--set`."""

    garment: Altered = field(default_factory=Altered)
    source: AvatarConfig = field(default_factory=AvatarConfig)
    target: AvatarConfig = field(default_factory=AvatarConfig)

    @property
    def allow_outside(self) -> bool:
        return any(entry.allow_outside for entry in (self.garment, self.source, self.target))


def options(entry: Any, *of: type, leave: tuple[str, ...] = ()) -> dict[str, Any]:
    """The values that an entry has for the fields of some classes."""
    return {f.name: getattr(entry, f.name) for kind in of for f in fields(kind) if f.name not in leave}
