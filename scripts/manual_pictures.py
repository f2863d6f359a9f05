"""Draw the manual's pictures into docs/pictures.

python scripts/manual_pictures.py [NAME ...] [--scene FOLDER] [--landsat PRODUCT]

Two pictures show real data, and are drawn only if it is given. Their credits are in the pages' captions.
"""

import argparse
import io
import shutil
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray
from PIL import Image
from rasterio.warp import transform_geom

import sharpnet
from sharpnet import Raster
from sharpnet.data import Degradation, find_sources, make_pair
from sharpnet.season.demo import run_season_demo
from sharpnet.sweep import sweep
from sharpnet.synthetic.landscape import landscape

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "pictures"
FACTOR = 8
LAND = landscape((200, 240), seed=2)
COARSE, TRUTH = LAND.coarse(FACTOR), LAND.temperature.data[0]
GUIDES = [LAND.guides, LAND.elevation]


def maps(images: Mapping[str, NDArray], own_scale: Mapping[str, str] | None = None, unit: str = "K") -> Figure:
    """Draw a row of titled images on one colour scale. ``own_scale`` gives some of them another colour map."""
    own_scale = own_scale or {}
    shared = [title for title, image in images.items() if title not in own_scale and image.ndim == 2]
    low, high = np.nanpercentile(images[shared[-1]], [1, 99])
    height, width = images[shared[-1]].shape
    figure = Figure((10, 9.4 / len(images) * height / width + 1.3), layout="constrained")
    axes = dict(zip(images, figure.subplots(1, len(images)), strict=True))
    for title, image in images.items():
        limits = np.nanpercentile(image, [1, 99]) if title in own_scale else (low, high)
        colours = colormaps[own_scale.get(title, "inferno")].with_extremes(bad="0.85")
        drawn = axes[title].imshow(image, colours, vmin=limits[0], vmax=limits[1], interpolation="nearest")
        axes[title].set_title(title, fontsize=10)
        axes[title].set_axis_off()
        if title in own_scale or title == shared[-1]:
            figure.colorbar(drawn, axes[title].inset_axes((0.1, -0.07, 0.8, 0.04)), orientation="horizontal")
            if title not in own_scale:
                drawn.colorbar.set_label(unit)
    return figure


def sharpened(coarse: Raster = COARSE, guides: list[Raster] = GUIDES, **options: object) -> NDArray:
    return sharpnet.sharpen(coarse, guides, progress=False, **options).data[0]


def clouded(raster: Raster, seed: int, share: float) -> Raster:
    """Return a copy with smooth gaps over ``share`` of it."""
    step = TRUTH.shape[0] // raster.data.shape[1]
    relief = landscape(TRUTH.shape, seed).elevation.data[0, ::step, ::step]
    return replace(raster, data=np.where(relief > np.quantile(relief, 1 - share), np.nan, raster.data))


def save(raster: Raster, path: Path, day: str) -> Path:
    _, height, width = raster.data.shape
    with rasterio.open(path, "w", "GTiff", width, height, 1, raster.crs, raster.transform, "float32") as file:
        file.write(raster.data)
        file.update_tags(ACQUISITION_TIME=day)
    return path


def real_scene(folder: str) -> Figure:
    pair = make_pair(find_sources(folder)[0], FACTOR)
    size = pair.truth.grid.pixel_size
    fine = sharpened(pair.coarse, pair.guides, like=pair.truth)
    window = clearest(fine, (176, 200))
    return maps(
        {
            f"Coarse input, {FACTOR * size:.0f} m": pair.coarse.data[0].repeat(FACTOR, 0).repeat(FACTOR, 1)[window],
            f"sharpnet, {size:.0f} m": fine[window],
            f"Measured, {size:.0f} m": pair.truth.data[0][window],
        }
    )


def clearest(image: NDArray, shape: tuple[int, int]) -> tuple[slice, slice]:
    """Return the window of that shape with the fewest gaps, and among those the most detail."""
    step = 16
    windows = [
        np.s_[top : top + shape[0], left : left + shape[1]]
        for top in range(0, image.shape[0] - shape[0] + 1, step)
        for left in range(0, image.shape[1] - shape[1] + 1, step)
    ]
    return min(windows, key=lambda each: (np.isnan(image[each]).sum(), -np.nansum(np.abs(np.diff(image[each])))))


def products(path: str) -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        sharpnet.convert(path, out=Path(folder, "band.tif"))
        with rasterio.open(Path(folder, "band.tif")) as file:
            delivered = file.read(1)
    fine = sharpnet.sharpen(path, progress=False).data[0]
    window = clearest(fine, (110, 160))
    return maps({"As delivered": delivered[window], "Sharpened": fine[window]})


def concepts() -> Figure:
    result = sharpnet.sharpen(COARSE, GUIDES, uncertainty=True, progress=False)
    error = result.layers["standard_error"].squeeze()
    images = {"Coarse image (simulated)": COARSE.data[0], "Result": result.data[0], "Standard error, K": error}
    return maps(images, {"Standard error, K": "viridis"})


def inputs() -> Figure:
    colour = np.clip(np.moveaxis(LAND.guides.data[[2, 1, 0]], 0, -1) / 0.22, 0, 1)
    images = {"lst.tif (simulated)": COARSE.data[0], "bands.tif": colour, "dem.tif, m": LAND.elevation.data[0]}
    return maps(images | {"Result": sharpened()}, {"dem.tif, m": "cividis"})


def series() -> Figure:
    days = {day: clouded(replace(COARSE, data=COARSE.data + day - 2), 10 + day, 0.15) for day in (1, 2, 3)}
    return maps({f"{day} June (simulated)": sharpened(coarse) for day, coarse in days.items()})


def fields() -> Figure:
    corners, side = {"North": (60, 20), "East": (180, 90), "South": (90, 150)}, 14
    features = []
    for name, (col, row) in corners.items():
        steps = [(0, 0), (side, 0), (side, side), (0, side), (0, 0)]
        ring = [LAND.guides.transform * (col + right, row + down) for right, down in steps]
        geometry = transform_geom(COARSE.crs, "EPSG:4326", {"type": "Polygon", "coordinates": [ring]})
        features.append({"type": "Feature", "properties": {"name": name}, "geometry": geometry})
    days = [1, 2, 3, 4]
    with tempfile.TemporaryDirectory() as folder:
        for day, warming in zip(days, (0, 2, 3, 1), strict=True):
            coarse = replace(COARSE, data=COARSE.data + warming, tags={"ACQUISITION_TIME": f"2020-06-0{day}"})
            sharpnet.sharpen(coarse, GUIDES, uncertainty=True, out=Path(folder, f"{day}.tif"), progress=False)
        table = sharpnet.zonal(folder, {"type": "FeatureCollection", "features": features}, progress=False)
    figure = Figure((10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.imshow(sharpened(), "gray")
    left.set_title("Fields on a result (simulated)", fontsize=10)
    left.set_axis_off()
    means, errors = (np.reshape(table[column], (len(corners), -1)) for column in ("mean", "standard_error"))
    for number, (name, corner) in enumerate(corners.items()):
        left.add_patch(Rectangle(corner, side, side, fill=False, color=f"C{number}", linewidth=2))
        right.errorbar(days, means[number], 1.96 * errors[number], label=name, capsize=3, marker=".")
    right.set(xlabel="Day of June", ylabel="Mean and its 95% interval, K", xticks=days)
    right.legend()
    return figure


def albedo() -> Figure:
    fine = sharpnet.albedo(LAND.guides)
    means = fine.data[0].reshape(len(COARSE.data[0]), FACTOR, -1, FACTOR).mean((1, 3))
    two_bands = replace(LAND.guides, data=LAND.guides.data[[1, 3]], names=("green", "nir"))
    result = sharpened(replace(COARSE, data=means, unit="albedo"), [two_bands])
    return maps({"Coarse albedo (simulated)": means, "By green and NIR": result, "Truth": fine.data[0]}, unit="Albedo")


def cloud() -> Figure:
    cloudy, coarse = clouded(LAND.temperature, 11, 0.3), LAND.coarse(20)
    filled = sharpnet.fill(cloudy, coarse, GUIDES).data[0]
    return maps({"Cloudy (simulated)": cloudy.data[0], "All-weather": coarse.data[0], "Filled": filled, "Truth": TRUTH})


def score() -> Figure:
    result = sharpened()
    images = {"Result (simulated)": result, "Reference": TRUTH, "Result less reference, K": result - TRUTH}
    return maps(images, {"Result less reference, K": "coolwarm"})


def compare() -> Figure:
    results = {name: sharpened(method=name) for name in ("bicubic", "tsharp", "dms", "sharpnet")}
    return maps(results | {"Truth (simulated)": TRUTH})


def sweeps() -> Image.Image:
    with tempfile.TemporaryDirectory() as folder:
        sweep(
            ["method=atprk,tsharp", "method.preset=paper", "method.guide_blur=0,0.35,0.7,1,1.4"],
            out=Path(folder, "sweep"),
        )
        return Image.open(Path(folder, "sweep", "plot.png")).convert("RGB")


def datasets() -> Figure:
    source = find_sources("simulated")[0]
    box, rough = make_pair(source, 6), make_pair(source, 6, Degradation("gaussian", width=0.6, noise=0.7))
    images = {"Box": box.coarse.data[0], "Gaussian, with noise": rough.coarse.data[0]}
    return maps(images | {"Truth (simulated)": box.truth.data[0]})


def train() -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "archive")
        archive.mkdir()
        for day in range(1, 7):
            mixed = 0.6 * TRUTH + 0.4 * landscape(TRUTH.shape, 20 + day).temperature.data
            save(replace(LAND.temperature, data=mixed), archive / f"{day}.tif", f"2019-06-0{day}")
        trained = sharpnet.train("climatology", archive, factor=FACTOR, out=Path(folder, "place.safetensors"))
        result = sharpened(guides=[], factor=FACTOR, **trained.options)
    return maps({"atpk": sharpened(method="atpk"), "climatology": result, "Truth (simulated)": TRUTH})


def extend() -> Figure:
    one_guide = sharpened(method="atprk", features=["red"])
    return maps({"Bilinear": sharpened(method="bilinear"), "One guide": one_guide, "Truth (simulated)": TRUTH})


def season() -> Image.Image:
    """Photograph the top of the demo's report. It needs chromium on the PATH."""
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        run_season_demo(Path(name))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 1150})
        page.goto(Path(name, "report.html").as_uri())
        page.fill("#day", "26")
        page.wait_for_selector("#map[data-day='2024-06-27']")
        return Image.open(io.BytesIO(page.screenshot()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="draw only these")
    parser.add_argument("--scene", help="a fine scene with its guides, for real-scene")
    parser.add_argument("--landsat", help="a Landsat product, for products")
    args = parser.parse_args()
    simulated = [concepts, inputs, series, fields, albedo, cloud, score, compare, sweeps, datasets, train, extend]
    simulated.append(season)
    drawings: dict[str, Callable[[], Figure | Image.Image]] = {draw.__name__: draw for draw in simulated}
    if args.scene:
        drawings["real-scene"] = lambda: real_scene(args.scene)
    if args.landsat:
        drawings["products"] = lambda: products(args.landsat)
    if unknown := set(args.names) - drawings.keys():
        parser.error(f"cannot draw {', '.join(sorted(unknown))}: choose from {', '.join(drawings)}")
    PICTURES.mkdir(exist_ok=True)
    for name in args.names or drawings:
        picture, path = drawings[name](), PICTURES / f"{name}.webp"
        if isinstance(picture, Figure):
            picture.savefig(path, dpi=110, bbox_inches="tight", pil_kwargs={"quality": 80})
        else:
            picture.thumbnail((900, 900))
            picture.save(path, quality=80)
        print(path)


if __name__ == "__main__":
    main()
