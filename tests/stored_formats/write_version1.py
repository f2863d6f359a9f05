"""Write one of each stored format, from simulated data, as release 0.1.0 (commit d3e8e11) did.

This script made the folder ``version1``, and runs only with that release. Never write the folder again with a later
one: a new version of a format gets a folder of its own.

    PYTHONPATH=CHECKOUT_OF_D3E8E11 python write_version1.py    # then copy /tmp/data to version1
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from rasterio.warp import transform
from sharpnet.simulate import landscape

import sharpnet
from sharpnet.data import find_sources

FOLDER = Path("/tmp/data")  # Results record their inputs' absolute paths.
INPUT_TIME_NS = 1_600_000_000 * 10**9  # A batch's records depend on the inputs' modification times.
CRS, FINE = "EPSG:32631", Affine(30, 0, 420_000, 0, -30, 4_620_000)
DAYS = ("2020-06-01", "2020-06-05")
COARSE, BANDS = f"inputs/coarse_{DAYS[0]}.tif", "inputs/bands.tif"


def write_raster(path, data, names, *, factor=1, unit="", day=None):
    count, height, width = data.shape
    place = {"crs": CRS, "transform": FINE * Affine.scale(factor), "height": height, "width": width}
    with rasterio.open(path, "w", count=count, dtype="float32", nodata=np.nan, compress="deflate", **place) as file:
        file.write(data.astype("float32"))
        file.descriptions, file.units = names, [unit] * count
        if day:
            file.update_tags(ACQUISITION_TIME=f"{day}T10:30:00Z")
    os.utime(path, ns=(INPUT_TIME_NS, INPUT_TIME_NS))


def degrees(row, column):
    x, y = FINE * (column, row)
    (longitude,), (latitude,) = transform(CRS, "EPSG:4326", [x], [y])
    return [round(longitude, 6), round(latitude, 6)]


def field(name, top, left, side):
    ring = [degrees(top + down * side, left + right * side) for down, right in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))]
    return {"type": "Feature", "properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": [ring]}}


def write_inputs():
    scene, random = landscape((96, 96), seed=7), np.random.default_rng(0)
    names = ["green", "red", "nir"]
    bands = np.round(scene.guides.data[[scene.guides.names.index(name) for name in names]], 3)
    write_raster(BANDS, bands, names)
    albedo = np.round(0.6 * bands[:1] + 0.3 * bands[2:] + 0.01 + random.normal(0, 0.002, (1, 96, 96)), 3)
    write_raster("inputs/albedo.tif", albedo, ["albedo"])
    for number, day in enumerate(DAYS):
        fine = np.round(scene.temperature.data + 2 * number + random.normal(0, 0.2, (1, 96, 96)), 2)
        coarse = (fine**4).reshape(1, 24, 4, 24, 4).mean((2, 4)) ** 0.25
        coarse[:, 2:4, 18:21] = np.nan  # A cloud.
        write_raster(f"inputs/fine_{day}.tif", fine, ["lst"], unit="K", day=day)
        write_raster(f"inputs/coarse_{day}.tif", coarse, ["lst"], factor=4, unit="K", day=day)

    fields = [field("small", 41.5, 30.5, 2), field("large", 50, 50, 21), field("half cloudy", 10, 66, 12)]
    Path("inputs/fields.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": fields}) + "\n")
    readings = [
        "{},{},{},{} 10:30,{}\n".format(name, *degrees(row, 20.5), day, 300 + row // 10)
        for name, row in (("north", 10.5), ("middle", 45.5), ("south", 80.5))
        for day in DAYS
    ]
    Path("inputs/stations.csv").write_text("station,longitude,latitude,time (UTC),lst (K)\n" + "".join(readings))
    Path("batch_manifest.csv").write_text(
        "name,coarse,guides,date,version\n"
        f"first,{COARSE},{BANDS},{DAYS[0]},1\n"
        f"second,inputs/coarse_{DAYS[1]}.tif,{BANDS},{DAYS[1]},1\n"
    )
    Path("dataset_manifest.csv").write_text(
        "name,fine,guides,coarse,place,date,split,native_m,units,sun_azimuth,sun_elevation,version\n"
        f"scene,inputs/fine_{DAYS[1]}.tif,{BANDS}|inputs/albedo.tif,,Vale,{DAYS[1]},train,30,K,150,60,1\n"
        f"pair,inputs/fine_{DAYS[0]}.tif,{BANDS},{COARSE},Vale,{DAYS[0]},val,,K,,,1\n"
    )


def write_trained_files():
    archive = f"inputs/fine_{DAYS[1]}.tif"
    patches = {"cut": 12, "size": 600, "epochs": 1, "steps": 2}
    sharpnet.train("example-srr", archive, out="patches.safetensors", trainer=patches)
    sharpnet.train("climatology", archive, out="climatology.safetensors")
    sizes = {"encoder": 8, "features": 8, "corrector": 8, "upsampler": 8}
    networks = {"start": "scratch", "sizes": sizes, "epochs": 1, "steps": 8, "batch": 1, "checks": 2, "rate": 0.03}
    networks |= {"patience": None, "variety": False, "unguided": 1.0, "factors": [4]}
    sharpnet.train("sharpnet", "simulated:2", out="checkpoint.safetensors", trainer=networks)
    shutil.rmtree("checkpoint.logs")
    sharpnet.fit_albedo(BANDS, "inputs/albedo.tif", max_bands=2).save("formula.json")


def write_results():
    options = {"method": "atprk", "uncertainty": True}
    sharpnet.sharpen(COARSE, BANDS, out="result.tif", layers=["flags"], save_model="model.json", **options)
    for cube in "cube.zarr", "cube.nc":
        sharpnet.run_batch(manifest="batch_manifest.csv", out="batch", cube=cube, **options)


def write_expected_values():
    patches = sharpnet.sharpen(COARSE, factor=4, method="example-srr", database="patches.safetensors")
    guided = sharpnet.sharpen(COARSE, BANDS, checkpoint="checkpoint.safetensors", uncertainty=True)
    np.savez_compressed(
        "expected.npz",
        patches=patches.data,
        climatology=sharpnet.sharpen(COARSE, factor=4, database="climatology.safetensors").data,
        guided=guided.data,
        guided_error=guided.layers["standard_error"],
        unguided=sharpnet.sharpen(COARSE, factor=4, checkpoint="checkpoint.safetensors").data,
        albedo=sharpnet.albedo(BANDS, formula="formula.json").data,
    )
    expected = {
        "info": {name: sharpnet.info(name) for name in ("result.tif", "cube.nc")},
        "zonal": {name: sharpnet.zonal(name, "inputs/fields.geojson") for name in ("result.tif", "cube.nc", "batch")},
        "evaluate": sharpnet.evaluate("result.tif", f"inputs/fine_{DAYS[0]}.tif"),
        "validate": [score._asdict() for score in sharpnet.validate(["result.tif"], ["inputs/stations.csv"]).scores],
        "sources": [
            {key: getattr(source, key) for key in ("name", "kind", "place", "date", "split", "sun")}
            for source in find_sources("dataset_manifest.csv")
        ],
    }
    Path("expected.json").write_text(json.dumps(expected, indent=1, default=lambda array: array.tolist()) + "\n")


if __name__ == "__main__":
    (FOLDER / "inputs").mkdir(parents=True)
    os.chdir(FOLDER)
    write_inputs()
    write_trained_files()
    write_results()
    write_expected_values()
