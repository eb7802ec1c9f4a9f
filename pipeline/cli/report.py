"""`lobofit report`."""

from argparse import Namespace

from manifests.storage import Place
from pipeline.report.run import write_report


def main(arguments: Namespace) -> int:
    print(write_report(Place(arguments.run), arguments.where))
    return 0
