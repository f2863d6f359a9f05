"""150 days over 10 x 10 km: `series` from a STAC server on loopback, as a multiple of `batch --daily` on its files."""

import json
import shutil
import sys
from pathlib import Path

from harness import Bench

from sharpnet.stac.site import Site

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))


def run(bench: Bench) -> None:
    try:
        from stac_server import serve_season
    except ImportError:
        print("  It is skipped: pip install 'sharpnet[test]'")
        return
    shutil.rmtree(folder := bench.work / "season", ignore_errors=True)
    (folder / "server").mkdir(parents=True)
    sharpnet = [sys.executable, "-m", "sharpnet"]
    with serve_season(folder / "server", 150 // bench.shrink, (690, 690), landsat_every=16) as served:
        fields, days = served.season.fields(500, margin=178), served.season.days
        (folder / "farm.geojson").write_text(json.dumps(fields))
        common = ["--start", days[0], "--end", days[-1], "--devices", "cpu", "--quiet"]
        where = ["--area", folder / "farm.geojson", "--catalog", served.url, "-o", folder / "series"]
        series = bench.command([*sharpnet, "series", *where, *common])

    site = Site.around(fields, 30)
    area = ",".join(map(str, site.grid.crop(site.inner).bounds))
    outputs = ["-o", folder / "batch", "--cube", folder / "lst.nc", "--area", area]
    batch = bench.command([*sharpnet, "batch", "--coarse", folder / "series" / "inputs", "--daily", *outputs, *common])
    bench.show("batch --daily, with its cube", batch, batch)
    bench.show(f"series, with downloads, {len(fields['features'])} fields and the report", series, batch)
