import argparse

import jax

from benchmarks.posteriordb import accuracy
from benchmarks.posteriordb.models import MODELS

parser = argparse.ArgumentParser(description=accuracy.__doc__)
parser.add_argument("patterns", nargs="*", help="run the posteriors whose names contain these")
parser.add_argument("--keys", type=int, default=3)
parser.add_argument("--precision", choices=["float32", "float64"], default="float64")
options = parser.parse_args()
names = [name for name in MODELS if any(p in name for p in options.patterns or [""])]
if not names:
    parser.error(f"no posterior matches; choose from {', '.join(MODELS)}")
jax.config.update("jax_enable_x64", options.precision == "float64")
accuracy.run(names=names, num_keys=options.keys)
