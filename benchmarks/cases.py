"""The seven cases, with default settings, beside the authors' figures."""

import argparse
import json
import tempfile
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.common import refit, scorer, table, yardstick


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bench", type=Path)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--solver", default="fast")
    parser.add_argument("--pictures", type=Path, help="a folder for a picture of each result")
    arguments = parser.parse_args()
    bench, score, quality, speed = arguments.bench, scorer(arguments.bench), [], []
    for name, case in json.loads((bench / "cases.json").read_text()).items():
        with tempfile.TemporaryDirectory() as folder:
            out, authors, stick = Path(folder, "result.obj"), case["authors"], yardstick(bench)
            files = bench / case["garment"], bench / case["source"], bench / case["target"], out
            options = [
                "--fit",
                bench / case["fit"],
                "--threads",
                1,
                "--device",
                arguments.device,
                "--solver",
                arguments.solver,
            ]
            picture = ["--preview", arguments.pictures / f"{name}.png"] if arguments.pictures else []
            row, done = refit(*files, *options, *picture)
            ours = score.score(case, score.read_obj(out)[0], bench)
            # By a second command, as theirs was, which builds its own coarse mesh.
            refit(out, files[2], files[1], back := Path(folder, "back.obj"), *options[2:], "--fit", "all")
            offsets = score.read_obj(back)[0] - score.read_obj(files[0])[0]
            ours["cycle_mm"] = 1e3 * float(np.linalg.norm(offsets, axis=1).mean())
            ours["reported cycle, mm"] = 1e3 * refit(*files, *options, "--cycle")[0]["cycle_error"]
        figures = {key: f"{ours[key]:.3g} ({authors[key]:.3g})" if key in authors else ours[key] for key in ours}
        quality.append({"case": name} | figures)
        timing = {
            "runtime_s": row["runtime_s"],
            "yardstick_s": stick,
            "speed-up": authors["yardsticks"] * stick / row["runtime_s"],
        }
        speed.append(
            {"case": name}
            | timing
            | {"other yardsticks": (done.cpu_s - row["runtime_s"]) / stick, "peak MB": round(done.peak_mb)}
        )
    print(f"Ours, and the authors' in brackets:\n\n{table(quality)}\n\n{table(speed)}\n")
    print(f"{geometric_mean(row['speed-up'] for row in speed):.0f} times the authors' CPU speed, on {arguments.device}")
    print("Their coarse mesh for the sweatshirt and skirt was a decimation, which may cost them some quality.")


if __name__ == "__main__":
    main()
