"""Prints the digests of some pinned cases, solved with every kernel's threads in a scrambled order.

A GPU runs threads in any order. It needs a process of its own, since all kernels are compiled again for it.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import warp as wp
from warp._src import codegen

from tests.pinned import cases, pins

CASES = [cases.stitched, cases.altered, cases.hat, cases.cycle, cases.warm_started, cases.draped_layers]


@wp.kernel
def last_writer(out: wp.array[int]):
    out[0] = wp.tid()


def planted_race():
    out = wp.zeros(1, dtype=int, device="cpu")
    wp.launch(last_writer, 100, [out], device="cpu")
    return int(out.numpy()[0])


def digests(assets, scratch):
    samples = cases.Samples(assets, scratch)
    with patch.object(cases, "CPU", replace(cases.CPU, spacing=0.03)):
        return {case.__name__: pins.digest(case(samples)) for case in CASES}


if __name__ == "__main__":
    assets, scratch = map(Path, sys.argv[1:])
    wp.config.kernel_cache_dir = str(scratch / "kernels")
    template = codegen.cpu_module_template_forward
    for index in ("(size_t)task_index, &args", " task_index, &args"):
        template = template.replace(index, " ((size_t)task_index * 2147483647 + 17) % bounds.size, &args")
    codegen.cpu_module_template_forward = template
    (scratch / "digests.json").write_text(json.dumps([digests(assets, scratch), planted_race()]))
