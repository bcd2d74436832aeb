import argparse
from pathlib import Path

from benchmarks.verdict import study

parser = argparse.ArgumentParser(prog="python -m benchmarks.verdict", description=study.__doc__)
parser.add_argument("--study", action="append", choices=study.STUDIES, help="by default, all")
parser.add_argument("--half", choices=study.HALVES, default="reported")
parser.add_argument("--count", type=int, help="runs in each precision")
parser.add_argument("--log", type=Path, help="a file of results, from which a run resumes")
options = parser.parse_args()
study.run(False, options.study or tuple(study.STUDIES), options.half, options.count, options.log)
