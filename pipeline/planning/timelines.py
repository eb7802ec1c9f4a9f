"""Which frames of a clip or a cache get rows, and what the shot calls them. Rows count from 0."""

import sys
from dataclasses import dataclass, field, replace

from lobofit.errors import InputError
from pipeline.config.checks import frame_range


@dataclass(frozen=True)
class Timeline:
    """Frame k of a clip or a cache is the shot's frame `start` + k."""

    file: str = field(repr=False)  # a worker may have it in another place
    count: int
    frames: range  # those that get rows
    start: int
    fps: float
    typed: str | None = None  # the entry's `frames`
    timed: bool = True  # false if nothing gave its rate
    offset: int = 0  # for a garment's cache on an animated avatar: its frame k goes with the avatar's k + `offset`

    @classmethod
    def unknown(cls) -> "Timeline":
        """For a file that cannot be used. A worker meets the same fault, and its one row says what it is."""
        return cls("", 1, range(1), 0, 1.0)

    def overrun(self) -> str | None:
        """A warning, if `frames` asks for some that are past the end."""
        asked = frame_range(self.typed, sys.maxsize)
        if asked.stop == sys.maxsize or asked[-1] < self.count:
            return None
        return f"{self.typed} runs past the end of {self}, so the last that is taken is {self.frames[-1]}."

    def __str__(self) -> str:
        numbers = f" (the shot's {self.start} to {self.start + self.count - 1})" * bool(self.start)
        return f"{self.file}, which has frames 0 to {self.count - 1}{numbers}"


def chosen_timeline(file: str, count: int, typed: str | None, start: int, fps: float, timed: bool = True) -> Timeline:
    """With the frames that `typed` chooses. Raises InputError if it has none of them."""
    timeline = Timeline(file, count, frame_range(typed, count), start, fps, typed, timed)
    if not timeline.frames:
        hint = f" It counts from 0, which is the shot's frame {start}." * bool(start)
        raise InputError(f"{file}: `frames` is {typed}, which has none of its {count}.{hint}", named=True)
    return timeline


def paired(cloth: Timeline, body: Timeline) -> Timeline:
    """A garment's cache on an animated avatar: the cache's frames, with the avatar's numbers and rate."""
    if cloth.timed and body.timed and round(cloth.fps) != round(body.fps):
        rates = f"it has {cloth.fps:g} frames a second, and {body.file} has {body.fps:g}"
        raise InputError(f"{cloth.file}: {rates}. Give both the same `fps`.", named=True)
    for offset in _offsets(cloth, body):
        frames = _shifted(body.frames, -offset) if body.typed else cloth.frames
        available = cloth.frames if not cloth.typed else range(cloth.count)
        if _covers(available, frames) and _covers(range(body.count), _shifted(frames, offset)):
            fps = body.fps if body.timed else cloth.fps
            return replace(cloth, frames=frames, start=body.start + offset, fps=fps, offset=offset)
    raise InputError(
        f"{cloth.file}: its {_described(cloth)} do not match the {_described(body)} of {body.file}. "
        "Export both over the same frames, or choose as many of each with `frames`.",
        named=True,
    )


def _offsets(cloth: Timeline, body: Timeline) -> list[int]:
    """The ways in which the frames may correspond, likeliest first."""
    apart = body.frames[0] - cloth.frames[0]
    in_order = [apart] if _shifted(cloth.frames, apart) == body.frames else []
    by_shot_numbers = cloth.start - body.start
    if cloth.typed and body.typed:
        return in_order
    if body.count - cloth.count in (0, 1):  # a loop may lack its last frame
        return [0]
    if cloth.typed or body.typed:
        return [by_shot_numbers, 0, *in_order]
    return [by_shot_numbers] if by_shot_numbers else []


def _shifted(frames: range, by: int) -> range:
    return range(frames.start + by, frames.stop + by, frames.step)


def _covers(whole: range, part: range) -> bool:
    return part[0] in whole and part[-1] in whole


def _described(timeline: Timeline) -> str:
    first, last = (timeline.start + timeline.frames[end] for end in (0, -1))
    return f"{len(timeline.frames)} frames ({first} to {last})"
