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
    sharpnet, inputs, farm = [sys.executable, "-m", "sharpnet"], folder / "inputs", folder / "farm.geojson"
    with serve_season(folder / "server", 150 // bench.shrink, (690, 690), landsat_every=16) as served:
        fields, days = served.season.fields(500, margin=178), served.season.days
        farm.write_text(json.dumps(fields))
        span = ["--start", days[0], "--end", days[-1], "--quiet"]
        search = ["--area", farm, "--catalog", served.url, *span]
        bench.show("fetch", bench.command([*sharpnet, "fetch", *search, "-o", inputs]))

        # These are the options with which series makes its maps.
        site = Site.around(fields, 30)
        area = ",".join(map(str, site.grid.crop(site.inner).bounds))
        paired = [path for fine in inputs.glob("fine/*.tif") if (path := inputs / "coarse" / fine.name).exists()]
        given = ["--coarse", inputs, "--references", *paired, "--daily", "--any-hour", "--area", area, *span]
        outputs = ["-o", folder / "batch", "--cube", folder / "lst.nc"]
        batch = bench.command([*sharpnet, "batch", *given, *outputs, "--devices", bench.device])
        bench.show("batch --daily on those files, with its cube", batch, batch)

        series = [*sharpnet, "series", *search, "-o", folder / "series", "--devices", bench.device]
        label = f"series, with downloads, {len(fields['features'])} fields and the report"
        bench.show(label, bench.command(series), batch)
        bench.show("the same again, with nothing new", bench.command(series), batch)
