"""The units of work. They carry paths and settings, never meshes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any
from uuid import uuid4

from lobofit.model.settings import SOLVER_VERSION
from manifests.schema import FAILED, UNFINISHED, Row, digest, row_id
from pipeline.config.schema import AvatarConfig, GarmentConfig, Limits, PoseConfig
from pipeline.planning.inputs import Input, layer_parameters
from pipeline.planning.modes import Mode

STORAGE = "storage"  # how the reason of a row that could not be read or written begins
WRITER_VERSION = 3  # raise it whenever a solve would be written to other files, so that runs write their rows again
_PER_FOLDER = 500
Garment = Input[GarmentConfig]


def fitting(garment: Garment) -> str:
    """Equal for garments that have the same rest fit on any avatar, whatever their fabrics, pins and wrinkles."""
    return garment.content + garment.treatment


@dataclass(frozen=True)
class Job:
    """What all of a run's tasks have in common."""

    out: str
    format: str
    body_format: str
    sequence_formats: tuple[str, ...]
    cycle: bool
    previews: bool
    limits: Limits
    threads: int = field(default=1, compare=False)
    batch: int | None = field(default=None, compare=False)  # none for `auto`
    posed: bool = field(default=False, compare=False)  # whether any row will need a rest fit
    dressed: bool = False
    hide_covered: bool = False
    device: str = field(default="cpu", compare=False)  # the type that solves: "cpu" or "cuda"
    run_id: str = field(default_factory=lambda: uuid4().hex, compare=False)  # scopes what workers remember of `out`
    shared_fits: frozenset[str] = field(default=frozenset(), compare=False)  # each `fitting` of several garments

    @cached_property
    def solving(self) -> int:
        """The run's part of each triple's solve fingerprint."""
        return int(digest(self.cycle, SOLVER_VERSION), 16)

    @cached_property
    def writing(self) -> int:
        """And of its write fingerprint. A sequence's formats show in its files' names instead."""
        dressing = [self.hide_covered] * self.dressed
        return int(digest(self.format, self.body_format, self.previews, *dressing, WRITER_VERSION), 16)

    @cached_property
    def judge_fingerprint(self) -> str:
        return digest(vars(self.limits))

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.solving, self.judge_fingerprint, self.writing)

    def fingerprints(self, solve: int, write: int) -> Row:
        """The columns of a row whose triple has these two."""
        return {
            "solve_fingerprint": f"{solve:016x}",
            "judge_fingerprint": self.judge_fingerprint,
            "write_fingerprint": f"{write:016x}",
            "fingerprint": digest(solve, self.judge_fingerprint, write),
        }


@lru_cache(maxsize=4096)
def slug(name: str) -> str:
    """A name as part of a path. If it had to change, a hash keeps it apart from others."""
    safe = re.sub(r"[^a-z0-9_-]+", "_", name.lower().replace("/", "_"))[:40].strip("-")
    return safe if safe == name else f"{safe}~{digest(name)[:6]}"


@dataclass(frozen=True)
class Triple:
    garment: Input[GarmentConfig]
    avatar: Input[AvatarConfig]
    pose: Input[PoseConfig] | None  # none at rest, and for a garment that brings its own motion
    frame: int
    ordinal: int  # its place among the garment's triples, which spreads the files over folders
    mode: Mode
    start: int = 0  # the shot's number for frame 0
    offset: int = 0  # from a garment's cached frame to its animated avatar's
    replays: bool = field(default=False, compare=False)  # whether a GPU's simulation must be brought up to it first

    @property
    def pose_name(self) -> str:
        if self.mode is Mode.CACHED:
            return (self.avatar if self.avatar.entry.animated else self.garment).entry.clip or "cache"
        return self.pose.name if self.pose else "rest"

    @property
    def wrinkles(self) -> bool:
        """Whether its cloth is to buckle. Its pose and its garment go before the run, and either may say no."""
        if not (self.pose and self.mode.dynamic):
            return False
        entry = self.garment.entry
        said = [choice for choice in (self.pose.entry.wrinkles, entry.wrinkles) if choice is not None]
        return all(said) if said else not entry.settings or entry.settings.wrinkles

    def shares_fit(self, job: Job) -> bool:
        """Whether another garment has the same rest fit."""
        return (self.garment.family or fitting(self.garment)) in job.shared_fits

    def dressed(self, job: Job) -> bool:
        """Whether its avatar is written wearing it."""
        return job.dressed and self.mode is Mode.REST

    @property
    def triples(self) -> tuple["Triple", ...]:
        return (self,)

    @property
    def batchable(self) -> bool:
        """The paper's solver takes one triple at a time."""
        return not self.garment.entry.settings or self.garment.entry.settings.solver != "paper"

    @property
    def body(self) -> tuple[object, ...]:
        """Equal for triples that dress the same posed avatar."""
        return self.avatar.name, self.garment.name if self.mode is Mode.CACHED else "", self.pose_name, self.frame

    @property
    def input_hash(self) -> int:
        # Mixing the parts' hashes is as good as hashing again, and far quicker over a million triples.
        pose = int(self.pose.content, 16) if self.pose else 0
        return (int(self.garment.content, 16) ^ 3 * int(self.avatar.content, 16) ^ 5 * pose) % 2**64

    def solve_fingerprint(self, job: Job) -> int:
        mixed = self.input_hash ^ 7 * int(self.garment.treatment, 16) ^ 9 * job.solving
        mixed ^= 17 * self.offset
        mixed ^= 15 * job.solving if self.pose and self.pose.smooth else 0
        if self.pose and self.mode.dynamic:
            mixed ^= 11 * int(self.garment.draping, 16) ^ 13 * int(self.pose.draping, 16) ^ self.wrinkles
        return mixed % 2**64

    def write_fingerprint(self, job: Job) -> int:
        """A row's `source` holds the fabrics and pins, draped or not, and its files' names its frame in the shot."""
        return (job.writing ^ int(self.garment.draping, 16) ^ 19 * self.start) % 2**64

    def fingerprint(self, job: Job) -> int:
        return int(job.fingerprints(self.solve_fingerprint(job), self.write_fingerprint(job))["fingerprint"], 16)

    def ids(self) -> list[str]:
        names = self.avatar.name, self.pose_name, self.frame
        return [row_id(self.garment.name, layer, *names) for layer in range(len(self.garment.entry.layers))]

    def rows(self, job: Job) -> list[Row]:
        """What is known of each layer's row before any work."""
        settings = self.garment.entry.settings
        known = {
            "garment": self.garment.name,
            "avatar": self.avatar.name,
            "pose": self.pose_name,
            "frame": self.frame,
            "cloth": self.mode.value if self.mode.dynamic else None,
            "sequence_status": UNFINISHED if self.mode in (Mode.SIMULATED, Mode.CACHED) else None,
            "avatar_parameters": self.avatar.parameters,
            "solver": settings.solver if settings else None,
            "solver_version": SOLVER_VERSION,
            "garment_hash": self.garment.identity,
            "avatar_hash": self.avatar.identity,
            "input_hash": f"{self.input_hash:016x}",
            **job.fingerprints(self.solve_fingerprint(job), self.write_fingerprint(job)),
        }
        layers = zip(self.ids(), self.garment.entry.layers, self.garment.pieces, strict=True)
        return [
            known | {"id": name, "layer": number, "garment_parameters": layer_parameters(layer), "piece_hash": piece}
            for number, (name, layer, piece) in enumerate(layers)
        ]

    def failed(self, job: Job, reason: str) -> list[Row]:
        return [row | {"status": FAILED, "reason": reason} for row in self.rows(job)]

    @property
    def _worn(self) -> str:
        moment = "" if self.mode is Mode.REST else f".{slug(self.pose_name)}.{self.start + self.frame:05d}"
        return slug(self.avatar.name) + moment

    def solve_path(self, job: Job, layer: int) -> str:
        name = digest(self.ids()[layer], self.solve_fingerprint(job))
        return f"solves/{name[:2]}/{name[2:]}.npz"

    def stem(self, job: Job, layer: int) -> str:
        """The solve is in the name, so a file that a row points to is never replaced by another result."""
        layered = f".layer{layer}" * (len(self.garment.entry.layers) > 1)
        name = f"{self._worn}{layered}.{digest(self.solve_fingerprint(job), WRITER_VERSION)[:8]}"
        return f"results/{slug(self.garment.name)}/{self.ordinal // _PER_FOLDER:03d}/{name}"

    def body_stem(self) -> str:
        moved_by = self.garment if self.mode is Mode.CACHED else self.pose
        motion = moved_by and (moved_by.content, moved_by.smooth)
        content = digest(self.avatar.content, motion, self.frame + self.offset, SOLVER_VERSION, WRITER_VERSION)
        return f"bodies/{content[:2]}/{self._worn}.{content[2:10]}"

    def source_stem(self) -> str:
        frame = self.frame if self.mode is Mode.CACHED else 0
        content = digest(self.garment.content, SOLVER_VERSION, WRITER_VERSION)[:8]
        return f"sources/{slug(self.garment.name)}/{frame // _PER_FOLDER:03d}/{frame:05d}.{content}"


@dataclass(frozen=True)
class Batch:
    """Two or more triples that are solved together."""

    triples: tuple[Triple, ...]


def solved_together(triples: Sequence[Triple]) -> Triple | Batch:
    return triples[0] if len(triples) == 1 else Batch(tuple(triples))


@dataclass(frozen=True)
class Bundle:
    """A sequence whose frames are all done, to be written whole."""

    triple: Triple
    rows: tuple[Row, ...]

    @cached_property
    def numbers(self) -> range:
        """The shot's number for each of its frames, such as 1001 to 1040."""
        first, *others = sorted({self.triple.start + row["frame"] for row in self.rows})
        return range(first, max(others, default=first) + 1, others[0] - first if others else 1)

    @property
    def fps(self) -> float:
        """The shot's frames a second. Frame n is at n / `fps` seconds, whatever the step of `numbers`."""
        return self.rows[0]["fps"]

    def files(self, job: Job, layer: int) -> list[str]:
        """One for each format, then the animated preview. Another choice of frames has other names."""
        frames = [(row["frame"], row["solve_fingerprint"], row["mesh_hash"]) for row in self.rows]
        triple, content = self.triple, digest(frames, WRITER_VERSION, *filter(None, [self.triple.start]))[:8]
        worn = slug(triple.avatar.name) + f".{slug(triple.pose_name)}" * (triple.mode is Mode.SIMULATED)
        stem = f"sequences/{slug(triple.garment.name)}/{worn}.layer{layer}.{content}"
        return [f"{stem}.{kind}" for kind in (*(job.sequence_formats or ["pc2"]), *["gif"] * job.previews)]

    def failed(self, job: Job, reason: str) -> list[Row]:
        """The next run writes a failed row again, and then its sequence."""
        return [row | {"status": FAILED, "reason": f"writing the whole sequence: {reason}"} for row in self.rows[:1]]


@dataclass(frozen=True)
class Task:
    """Triples, batches or bundles that one worker takes in order. Each is reported as soon as it is done."""

    items: tuple[Any, ...]
    attempts: int = 0  # lost so far. They count only once an item is alone in its task.

    @classmethod
    def of(cls, triples: Sequence[Triple], attempts: int = 0) -> "Task":
        """With one item, which has all of these; or with none."""
        return cls((solved_together(triples),) if triples else (), attempts)

    def from_cold(self) -> "Task":
        """For a GPU's worker, which has no simulation under way for its first item."""
        first = self.items[0].triples
        if first[0].mode is not Mode.SIMULATED:
            return self
        return replace(self, items=(solved_together([replace(own, replays=True) for own in first]), *self.items[1:]))

    def partition(self, chosen: Callable[[Triple], bool]) -> tuple["Task", "Task"]:
        """Its chosen triples, and its others, each in the same order and batches."""
        halves: dict[bool, list[Triple | Batch]] = {True: [], False: []}
        for item in self.items:
            for wanted, items in halves.items():
                if triples := [triple for triple in item.triples if chosen(triple) == wanted]:
                    items.append(solved_together(triples))
        return Task(tuple(halves[True]), self.attempts), Task(tuple(halves[False]), self.attempts)


@dataclass(frozen=True)
class Steps:
    """Reading, solving and writing apart, so that only the solve holds a GPU."""

    prepare: Callable[[Job], None]  # once a task
    garment: Callable[[Job, Garment], Any]
    read: Callable[[Job, Sequence[Triple]], list[Any]]
    open_solver: Callable[[Job, list[Any], float], Any]  # given a worker's GPUs and its share; or why it cannot
    write: Callable[[Job, Sequence[Triple], list[Any], list[Any]], list[Row]]


@dataclass(frozen=True)
class Worker:
    """A CPU's task calls `prepare` once, then `work`, which is all three steps, for each item. GPUs need `steps`."""

    work: Callable[[Any, Job], list[Row]]
    prepare: Callable[[Job], None] = lambda job: None
    steps: Steps | None = None
