"""A simulated skirt's flicker, and a sweatshirt in motion-captured and hand-keyed poses."""

import sys
import tempfile
from pathlib import Path

from benchmarks.common import run, table

CLIPS = ("Walk_Loop", "Jog_Fwd_Loop", "Sprint_Loop", "Dance_Loop", "Punch_Cross")


def sequence(bench: Path, folder: Path) -> None:
    still = {"mesh": bench / "skirt.obj", "source": bench / "woman_walk.glb", "fit": "waist"}
    garments = {"walk": still | {"cache": bench / "skirt_walk.pc2", "clip": "walk"}}
    avatars = {name: bench / f"{name}.glb" for name in ("mannequin", "zombie")}
    # Each still skirt has a name of its own, so that none finds itself prepared.
    garments |= {f"still-{name}": still | {"avatars": [name]} for name in avatars}
    rows, found = run(folder, {"garments": garments, "avatars": avatars, "cycle": False})[0], []
    for name, frames in rows[rows["garment"] == "walk"].groupby("avatar"):
        single = rows[rows["garment"] == f"still-{name}"]["runtime_s"].item()
        found.append(
            {
                "walk on": name,
                "flicker / source's": frames["flicker"].mean() / frames["source_flicker"].mean(),
                "most above it, mm": 1e3 * (frames["flicker"] - frames["source_flicker"]).max(),
                "most inside, %": 100 * frames["penetration_ratio"].max(),
                "most self, %": 100 * frames["self_intersection_ratio"].max(),
                "most fit, mm": 1e3 * frames["fit_error"].max(),
                "frame / single refit": frames["runtime_s"].mean() / single,
            }
        )
    print(table(found), flush=True)


def poses(bench: Path, folder: Path) -> None:
    library = bench.parent / "data/quaternius/AnimationLibrary_Godot_Standard.gltf"
    motions = {clip: {"motion": library, "clip": clip, "sample": 5} for clip in CLIPS}
    motions["01_01.bvh"] = {"motion": bench.parent / "data/cmu/01_01.bvh", "frames": "0:2700:60"}
    garment = {"mesh": bench / "sweatshirt.obj", "source": bench / "woman.glb"}
    config = {"garments": {"top": garment}, "avatars": {"mannequin": bench / "mannequin.glb"}, "poses": motions}
    found = []
    for name, rows in run(folder, config | {"cycle": False})[0].groupby("pose"):
        plain = rows[~rows["pose_flagged"]]
        counts = {"motion": name, "poses": len(rows), "flagged": len(rows) - len(plain)}
        worst = {"most inside, %": "penetration_ratio", "most self, %": "self_intersection_ratio"}
        counts |= {"others clean": int((plain["status"] == "accepted").sum())}
        found.append(
            counts
            | {k: 100 * plain[v].max() for k, v in worst.items()}
            | {"most fit, mm": 1e3 * plain["fit_error"].max()}
        )
    print(table(found))


if __name__ == "__main__":
    for part in (sequence, poses):
        with tempfile.TemporaryDirectory() as scratch:
            (kept := Path(sys.argv[2] if len(sys.argv) > 2 else scratch, part.__name__)).mkdir(
                parents=True, exist_ok=True
            )
            part(Path(sys.argv[1]).resolve(), kept)
