"""Solving a simulated pose's frames, each from the one before.

A worker carries its cloth on from frame to frame. One that joins later replays the coarse cloth from the first
frame, so a resumed or retried sequence has the same bytes.
"""

from dataclasses import dataclass, replace

from lobofit.model.result import Outcome
from lobofit.outfit import Outfit
from lobofit.take import Take
from pipeline.config.checks import frame_range
from pipeline.planning import reading
from pipeline.planning.tasks import Triple
from pipeline.worker.targets import Staged, posed_body

_RATE = 30  # frames a second of the motion that the cloth follows, however few of them are written


@dataclass(eq=False)
class _Playing:
    sequence: tuple[object, ...]
    take: Take
    frame: int


class Player:
    def __init__(self) -> None:
        self._playing: _Playing | None = None

    def solve(self, outfit: Outfit, triple: Triple, staged: Staged) -> Outcome:
        assert triple.pose and staged.target.reference
        motion = reading.motion(triple.pose)
        chosen, sequence = frame_range(triple.pose.entry.frames, len(motion)), (outfit, triple.avatar, triple.pose)
        stride = max(k for k in range(1, max(round(motion.fps / _RATE), 1) + 1) if not chosen.step % k)
        playing, self._playing = self._playing, None  # a fault must not leave it half moved
        if not playing or playing.sequence != sequence or playing.frame > triple.frame:
            first = posed_body(replace(triple, frame=chosen.start))[0]
            playing = _Playing(
                sequence, Take(outfit, staged.target.reference, first, stride / motion.fps), chosen.start
            )
        while playing.frame < triple.frame:
            playing.frame += stride
            playing.take.advance(posed_body(replace(triple, frame=playing.frame))[0])
        self._playing = playing
        return playing.take.result(staged.target)
