"""`lobofit report`."""

from argparse import Namespace

from pipeline.cli.runs import opened
from pipeline.report.run import write_report


def main(arguments: Namespace) -> int:
    with opened(arguments.run) as run:
        print(write_report(run, arguments.where))
    return 0
