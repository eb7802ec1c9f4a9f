"""The command line. It imports nothing heavy until it knows which command to run."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from lobofit import __version__
from lobofit.errors import InputError
from lobofit.model.settings import FIT_REGIONS, SOLVERS
from pipeline.machine import quiet_libraries

# The arguments that are paths on this machine. A path would take s3://bucket for a folder named `s3:`.
_LOCAL = {
    "refit": ("garments", "source", "target", "out", "preview", "body", "dressed"),
    "check": ("files", "source", "picture"),
    "rig": ("body", "out"),
    "run": ("config",),
    "plan": ("config",),
    "demo": ("folder",),
}


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def _refuse_s3(arguments: argparse.Namespace) -> None:
    for given in (getattr(arguments, name) for name in _LOCAL.get(arguments.command, ())):
        for path in given if isinstance(given, list) else [given]:
            if path and path.startswith("s3://"):
                raise InputError(f"{path}: give `{arguments.command}` a local path. A config's own paths may be on S3.")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="lobofit", description="Fit garments made for one rigged avatar to others.")
    top.add_argument("--version", action="version", version=f"lobofit {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    refit = command("refit", "Refit one garment, or the layers of one outfit, without starting Ray.")
    refit.add_argument("garments", nargs="+", metavar="GARMENT", help="innermost first; or an IFGR setup.json")
    sources = "the avatar that the garment was made for; once for all layers, or for each"
    refit.add_argument("--source", action="append", default=[], metavar="AVATAR", help=sources)
    refit.add_argument("--target", metavar="AVATAR", help="the avatar to dress")
    refit.add_argument("--out", required=True, metavar="PATH", help="a file; for several layers, a folder")
    regions = f"{', '.join(FIT_REGIONS)}, a FILE of vertex indices or except:FILE; once for all layers, or for each"
    refit.add_argument("--fit", action="append", default=[], metavar="REGION", help=regions)
    refit.add_argument("--solver", choices=SOLVERS, default="fast")
    refit.add_argument("--match-pose", action="store_true", help="first pose the target like the source")
    refit.add_argument("--cycle", action="store_true", help="refit back as well, and give the cycle error")
    refit.add_argument("--device", default="auto", metavar="D", help="cpu, cuda or cuda:N; by default the faster")
    refit.add_argument("--threads", type=_positive, metavar="N", help="by default, every core up to four")
    refit.add_argument("--json", action="store_true", help="print the metrics as one JSON object")
    refit.add_argument("--preview", metavar="PNG", help="draw the result")
    refit.add_argument("--body", metavar="PATH", help="also write the target, as posed")
    refit.add_argument("--dressed", metavar="FILE", help="also write the target wearing the result, as GLB or VRM")
    refit.add_argument("--hide-covered", action="store_true", help="leave out of that the skin that can't be seen")
    keys = "such as fast.margin=0.003, garment.ease=0.01, source.up=z or target.exclude=[Hair]"
    refit.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=keys)

    for name, summary in [
        ("run", "Run or resume a config."),
        ("plan", "Say what a run would do. Changes nothing."),
    ]:
        configured = command(name, summary)
        configured.add_argument("config", metavar="CONFIG")
        overrides = "over the config's, as in workers=4"
        configured.add_argument("overrides", nargs="*", default=[], metavar="key=value", help=overrides)

    check = command("check", "Say how each input is understood, and what is wrong with it.")
    check.add_argument("files", nargs="+", metavar="FILE_OR_CONFIG", help="key=value may follow a config")
    sources = "the garments' avatar, once for all or for each; by default the first one given"
    check.add_argument("--source", action="append", default=[], metavar="AVATAR", help=sources)
    check.add_argument("--picture", metavar="PNG", help="draw the bones and the fit regions")
    check.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="as for refit, or a config's key"
    )

    rig = command("rig", "Save the skeleton and skin weights that a bare mesh is given, to be corrected.")
    rig.add_argument("body", metavar="BODY")
    rig.add_argument("--out", required=True, metavar="FILE.glb")
    keys = "such as target.facing=-z or target.exclude=[Stand]"
    rig.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=keys)

    report = command("report", "Write RUN/report.html.")
    report.add_argument("run", metavar="RUN")

    review = command("review", "Record a person's verdict on some rows. It holds until their meshes change.")
    review.add_argument("run", metavar="RUN")
    review.add_argument("ids", nargs="+", metavar="ID", help="from the manifest's column `id`")
    verdict = review.add_mutually_exclusive_group(required=True)
    verdict.add_argument("--accept", action="store_true", help="whatever the limits say")
    verdict.add_argument("--reject", action="store_true")
    review.add_argument("--why", metavar="TEXT")

    compare = command("compare", "Exit 1 if RUN is worse than BASELINE, and name what differs between them.")
    compare.add_argument("baseline", metavar="BASELINE")
    compare.add_argument("run", metavar="RUN")
    for kind, what in [("junit", "JUnit XML"), ("markdown", "Markdown"), ("html", "a page with pictures")]:
        compare.add_argument(f"--{kind}", metavar="FILE", help=f"also write {what}")
    limits = "how much worse a metric may get, such as wrinkle_error=0.1,0.05"
    compare.add_argument("--limit", action="append", default=[], metavar="METRIC=RELATIVE,ABSOLUTE", help=limits)
    compare.add_argument("--history", metavar="FOLDER", help="add the run to this history, unless it is there")

    baseline = command("baseline", "Make RUN the baseline. Nothing else ever changes one.")
    baseline.add_argument("run", metavar="RUN")
    baseline.add_argument("baseline", metavar="BASELINE")

    history = command("history", "Show each metric over the nights.")
    history.add_argument("history", metavar="FOLDER")
    history.add_argument("--html", metavar="FILE", help="also write charts")

    export = command("export", "Write a run's accepted rows as a dataset.")
    export.add_argument("run", metavar="RUN")
    export.add_argument("out", metavar="FOLDER")
    export.add_argument("--format", choices=("parquet", "webdataset"), default="parquet")
    export.add_argument("--shard-size", type=_positive, default=500, metavar="ROWS")
    export.add_argument("--split-by", choices=("garment", "avatar"), default="avatar")
    shares = ("TRAIN", "VALIDATION", "TEST")
    export.add_argument("--splits", type=float, nargs=3, default=[0.8, 0.1, 0.1], metavar=shares)
    export.add_argument("--seed", type=int, default=0)
    held = "these garments, avatars or poses are the test split; a name may be a pattern"
    export.add_argument("--hold-out", nargs="+", action="extend", default=[], metavar="NAME", help=held)
    export.add_argument("--canonical", action="store_true", help="in metres, with Y up and one skeleton of roles")

    for choosing in (report, export):
        where = "only rows where this holds; also != < <= > >= and ~ for a pattern"
        choosing.add_argument("--where", action="append", default=[], metavar="COLUMN=VALUE", help=where)

    selftest = command("selftest", "Solve a small row of each kind on each GPU, and compare with the CPU.")
    selftest.add_argument("--device", default="auto", help="cpu, cuda or cuda:N; by default every GPU")

    demo = command("demo", "Make sample bodies and garments, and dress them.")
    demo.add_argument("folder", nargs="?", default="runs/demo", metavar="FOLDER", help="by default runs/demo")
    demo.add_argument("--assets-only", action="store_true")
    return top


def main(argv: Sequence[str] | None = None) -> int:
    arguments, unknown = (top := parser()).parse_known_args(argv)
    if unknown:
        hint = ". Give a config's keys as key=value, such as workers=4" * ("overrides" in arguments)
        top.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    quiet_libraries()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show must not end a run
    try:
        from manifests.schema import ManifestError

        try:
            _refuse_s3(arguments)
            return import_module(f"pipeline.cli.{arguments.command}").main(arguments)
        except (InputError, ManifestError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130


def script(argv: Sequence[str] | None = None) -> NoReturn:
    """`main`, as a whole process. Collecting torch's objects, now and then and at the end, would cost a second."""
    gc.set_threshold(200_000)
    code = main(argv)
    atexit._run_exitfuncs()
    with suppress(OSError):
        sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)
