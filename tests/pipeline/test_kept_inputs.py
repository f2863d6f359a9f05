"""The Python functions never replace an input, in whatever form it was given."""

import pytest
import rasterio.shutil
import xarray
from scenes import holed, world
from series import save

import sharpnet
from sharpnet import SharpnetError

LAND = world((96, 96))
MAKERS = {
    "sharpen": lambda coarse, fine: sharpnet.sharpen(coarse, like=fine, method="bicubic"),
    "fill": lambda coarse, fine: sharpnet.fill(fine, coarse),
    "microwave": sharpnet.microwave,
}


def refused(write, path):
    before = path.read_bytes()
    with pytest.raises(SharpnetError, match="one of the inputs"):
        write(path)
    assert path.read_bytes() == before


@pytest.mark.filterwarnings("ignore::sharpnet.SharpnetWarning")
@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_result_is_not_saved_over_what_it_was_made_from(tmp_path, monkeypatch, make):
    monkeypatch.chdir(tmp_path)
    save(LAND.coarse(4), tmp_path / "coarse.tif")
    save(holed(LAND.temperature, (slice(30, 50), slice(40, 70))), tmp_path / "fine.tif")
    rasterio.shutil.copy("coarse.tif", "coarse.vrt", driver="VRT")
    result = make("coarse.vrt", "fine.tif")
    monkeypatch.chdir("..")
    for name in "coarse.vrt", "coarse.tif", "fine.tif":
        for write in result.save, result.save_model, result.plot:
            refused(write, tmp_path / name)


@pytest.mark.filterwarnings("ignore::sharpnet.SharpnetWarning")
def test_the_files_behind_a_result_an_open_file_and_an_array_are_inputs(tmp_path):
    save(LAND.coarse(8), path := tmp_path / "lst.tif")
    first = sharpnet.sharpen(path, factor=2, method="bicubic", out=tmp_path / "first.tif")
    for file in path, first.path:
        refused(lambda out: sharpnet.sharpen(first, factor=2, method="bicubic", out=out), file)
    with rasterio.open(path) as dataset:
        refused(lambda out: sharpnet.convert(dataset, out), path)
    first.to_xarray().to_netcdf(cube := tmp_path / "cube.data")
    with xarray.open_dataset(cube) as dataset:
        refused(lambda out: sharpnet.convert(dataset["lst"], out), cube)
