"""The same as `lobofit run`: python run_pipeline.py CONFIG [key=value ...]"""

import sys

from pipeline.cli import script

if __name__ == "__main__":
    script(["run", *sys.argv[1:]])
