"""Time sharpnet beside its peers in one run.

    python scripts/speed                          # every comparison; a peer that is not installed is skipped
    python scripts/speed large_scene --dms-python ENV/bin/python
    python scripts/speed --device cuda            # a GPU against two CPU cores, on simulated scenes in memory

Each comparison is a file compare_NAME.py beside this one, with a function run(bench). Run it on an idle machine.
"""

import argparse
import importlib
import os
import platform
import tempfile
import warnings
from pathlib import Path

from harness import Bench

import sharpnet

NAMES = sorted(path.stem.removeprefix("compare_") for path in Path(__file__).parent.glob("compare_*.py"))


def main() -> None:
    parser = argparse.ArgumentParser(
        "python scripts/speed", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--device", help="the device to run on; with no NAME, compare it with two CPU cores")
    parser.add_argument("--scene", type=Path, help="a folder with thermal.tif and guides.tif, to mirror out to size")
    parser.add_argument("--dms-python", help="a Python that has pyDMS and GDAL's bindings")
    parser.add_argument("--work", type=Path, help="keep the scenes in this folder, and reuse them")
    parser.add_argument("--shrink", type=int, default=1, help="divide the scenes' sides by this, for a quick try")
    args = parser.parse_args()
    for name in set(args.names) - set(NAMES):
        parser.error(f"there is no comparison '{name}'. Choose from {', '.join(NAMES)}.")
    names = args.names or (["devices"] if args.device else [name for name in NAMES if name != "devices"])
    warnings.simplefilter("ignore", sharpnet.SharpnetWarning)
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"sharpnet {sharpnet.__version__}, {machine}, {args.scene or 'simulated scenes'}")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(args.work or Path(scratch), args.scene, args.device or "cpu", args.dms_python, args.shrink)
        for name in names:
            comparison = importlib.import_module(f"compare_{name}")
            print(f"\n{comparison.__doc__.splitlines()[0]}", flush=True)
            try:
                comparison.run(bench)
            except sharpnet.SharpnetError as error:
                parser.exit(1, f"Error: {error}\n")


main()
