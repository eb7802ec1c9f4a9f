"""The same as `lobofit run`: python run_pipeline.py CONFIG [key=value ...]"""

import sys

from pipeline.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
