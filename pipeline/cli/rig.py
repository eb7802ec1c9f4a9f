"""`lobofit rig`."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from lobofit.autorig.estimate import ESTIMATED
from lobofit.errors import InputError, reading
from lobofit.io.axes import describe
from lobofit.io.dressed import encode_dressed
from lobofit.io.files import write_atomically
from lobofit.prepare.doubts import rig_doubts
from pipeline.cli.guard import check_outputs, files_read
from pipeline.cli.kinds import read_body
from pipeline.config.load import load_options
from pipeline.config.schema import AvatarConfig


def main(arguments: Namespace) -> int:
    out = Path(arguments.out)
    if out.suffix.lower() != ".glb":
        raise InputError(f"{out}: a rigged body is saved as a GLB. Change the extension.")
    given = load_options(arguments.set)[1]
    entry = replace(given.source if given.target == AvatarConfig() else given.target, mesh=arguments.body)
    check_outputs([out], files_read([arguments.body], given))
    body = read_body(entry)
    content, losses = encode_dressed([], [], body, allow_outside=entry.allow_outside)
    with reading(out):
        write_atomically(out, content)
    for note in (*body.notes, *rig_doubts(body), *losses):
        if note != ESTIMATED:
            print(f"warning: {body.name}: {note}", file=sys.stderr)
    origin = "estimated from the shape of" if ESTIMATED in body.notes else "as given for"
    print(f"{out}: {len(body.skeleton.names)} joints, {origin} {body.name} ({describe(body.placement)})")
    return 0
