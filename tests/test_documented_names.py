"""Every name, keyword, flag and option that the documentation of release 0.1.0 gave users still exists.

Programs depend on these names. Remove one only where users gain by it, and give the upgrade step in CHANGELOG.md.
"""

import inspect
import pkgutil

import pytest

from sharpnet import methods
from sharpnet.cli import commands
from sharpnet.config import catalog
from sharpnet.sweep import sweep
from sharpnet.utils.options import options_of
from sharpnet.utils.resources import shipped

DECODING = "scale offset nodata"
PRODUCT = "layer date quality mask_water"

# Each callable: the arguments that programs pass by position, in order, and then those that they pass by name.
CALLS = {
    "sharpen": (
        "coarse guides",
        "out method factor frames device resolution like area mask native psf law bounds uncertainty layers tile cog "
        f"compress plot save_model units roles categorical {DECODING} {PRODUCT}",
    ),
    "run_batch": (
        "coarse guides",
        "out static thermal manifest task method max_gap cube devices batch_size workers scheduler dry_run progress",
    ),
    "albedo": ("bands", f"out formula roles {DECODING}"),
    "fit_albedo": ("bands reference", f"max_bands vif outliers roles {DECODING}"),
    "convert": ("source out", f"layers units {DECODING} {PRODUCT}"),
    "info": ("source", PRODUCT),
    "derive_features": (
        "guides features",
        "out like roles categorical compress device time sun_azimuth sun_elevation stations clusters aerosol_depth "
        "precipitable_water",
    ),
    "evaluate": ("result reference", f"native psf classes coarse_size cover units result_units device {DECODING}"),
    "fill": (
        "cloudy coarse guides",
        f"out mask features roles categorical units coarse_units coarse_scale coarse_offset coarse_nodata {DECODING}",
    ),
    "microwave": (
        "brightness thermal",
        f"out cover units brightness_scale brightness_offset brightness_nodata {DECODING}",
    ),
    "lst": ("radiance", f"out band k1 k2 psi emissivity ndvi water_vapour atmosphere {DECODING}"),
    "train": ("method data", "out factor extend trainer degradation seed device"),
    "validate": ("results stations", "out coarse time emissivity minutes"),
    "zonal": ("results fields", "out name band"),
    "Raster": ("data transform crs", "names unit tags"),
    "Selection": ("source", PRODUCT),
    "AlbedoFormula": ("weights", "intercept sensor"),
    "benchmark.run": ("", "methods factors"),
    "benchmark.run_case": ("pair", "label"),
    "benchmark.rank": ("coarse guides", "methods"),
    "benchmark.export_pairs": ("", "factors"),
    "data.Degradation": ("psf", "width noise shift cover"),
    "data.find_sources": ("root", ""),
    "data.make_pair": ("source factor degradation seed", ""),
    "data.pair_one_scale_up": ("coarse guides factor", ""),
    "data.split_sources": ("sources by", "val_share gap_days"),
    "data.PatchDataModule": ("", "factors size batch_size max_cloud guides missing augment"),
    "data.RandomPatchDataset": ("", "samples batch_size"),
    "io.database.peek": ("path", ""),
    "metrics.score": ("", "ratio coarse footprint"),
    "metrics.zonal": ("", "ratio"),
    "metrics.ERGAS": ("", "ratio"),
    "metrics.PSNR": ("", "data_range"),
    "metrics.Zonal": ("", "ratio"),
    "sweep.sweep": ("", "out"),
    "methods.ATPRK.forward": ("self coarse guides mask", ""),
    "methods.POCS.forward": ("self", "frames"),
    "training.patches.PatchTrainer": ("", "size cut max_cloud epochs steps batch_size learning_rate"),
    "training.networks.NetworkTrainer": (
        "",
        "start epochs steps batch rate average patience checks factors variety invented unguided truth sizes "
        "precision logger devices nodes",
    ),
}

# Each module or class, and the further names that it holds.
MEMBERS = {
    "sharpnet": "SharpnetError SharpnetWarning __version__",
    "sharpnet.Result": "data layers transform crs summary model save to_xarray",
    "sharpnet.AlbedoFormula": "save",
    "sharpnet.batch.Outcome": "name status reason result date coarse thermal guides diagnostics warnings notes",
    "sharpnet.benchmark": "read_results",
    "sharpnet.data": "check_split",
    "sharpnet.data.Pair": "source factor coarse guides truth quantity real psf",
    "sharpnet.data.PatchDataset": "batches",
    "sharpnet.data.RandomPatchDataset": "set_epoch",
    "sharpnet.metrics": "by_class RMSE MAE Bias CC R2 SSIM UIQI SM SpectralScore TailBias ConservationError",
    "sharpnet.sharpener.Sharpener": "fit predict halo",
    "sharpnet.sweep.Outcome": "summary rows",
    "sharpnet.training.Job": "sources factor out work",
    "sharpnet.training.Trained": "options",
}

DECODING_FLAGS = "--scale --offset --nodata"
OUTPUT_FLAGS = "-o --out -q --quiet"
SCENE_FLAGS = (
    "--method --set --tile --factor --resolution --like --area --mask --native --psf --exact --uncertainty --layers "
    f"--cog --compress --layer --quality --mask-water --units --roles --categorical {DECODING_FLAGS} {OUTPUT_FLAGS}"
)
COARSE_FLAGS = "--coarse-units --coarse-scale --coarse-offset --coarse-nodata"
BRIGHTNESS_FLAGS = "--brightness-scale --brightness-offset --brightness-nodata"
FLAGS = {
    "sharpen": f"--frame --device --plot --save-model --date {SCENE_FLAGS}",
    "batch": "--coarse --guides --static --manifest --max-gap --dry-run --cube --task --thermal --devices --batch-size "
    f"--workers --scheduler --features --cover {COARSE_FLAGS} {BRIGHTNESS_FLAGS} {SCENE_FLAGS}",
    "info": "--layer --date --quality --mask-water --json",
    "convert": f"--layer --date --quality --mask-water --layers --units {DECODING_FLAGS} {OUTPUT_FLAGS}",
    "zonal": f"--fields --name --band {OUTPUT_FLAGS}",
    "benchmark": "--methods --factors --rasters --export --degradation --width --noise --shift --seed --device "
    f"{OUTPUT_FLAGS}",
    "rank": f"--methods --factor --area --mask --native --units --roles --seed --device --json {DECODING_FLAGS}",
    "evaluate": "--native --psf --classes --coarse-size --cover --units --result-units --device --json "
    f"{DECODING_FLAGS}",
    "validate": f"--stations --coarse --time --emissivity --minutes {OUTPUT_FLAGS}",
    "features": "--features --list --time --sun-azimuth --sun-elevation --stations --clusters --aerosol-depth "
    f"--precipitable-water --like --roles --categorical --compress --device {OUTPUT_FLAGS}",
    "albedo": "--formula --roles --fit --max-bands --vif --outliers --save-formula --quality --mask-water "
    f"{DECODING_FLAGS} {OUTPUT_FLAGS}",
    "lst": "--band --k1 --k2 --psi --emissivity --ndvi --water-vapour --atmosphere --quality --mask-water "
    f"{DECODING_FLAGS} {OUTPUT_FLAGS}",
    "microwave": f"--cover --units {BRIGHTNESS_FLAGS} {DECODING_FLAGS} {OUTPUT_FLAGS}",
    "fill": f"--mask --features --roles --categorical --units --device {COARSE_FLAGS} {DECODING_FLAGS} {OUTPUT_FLAGS}",
    "sweep": "-o --out --config-dir --fresh --dry-run --list",
    "train": "--config-dir",
    "methods": "--json",
    "demo": "-o --out --device",
}

EVERY_METHOD = "factor exact law psf roles bounds"
GUIDED = (
    "features guide_blur guide_blur_m time sun_azimuth sun_elevation stations clusters aerosol_depth precipitable_water"
)
REGRESSION = f"residual robust water extrapolation neighbours variogram {GUIDED}"
FUSION = f"interpolation {GUIDED}"
FOREST = f"trees min_leaf samples dos1 seed {REGRESSION}"
FRAMES = "iterations sigma shifts gains offsets max_shift min_match"
PATCHES = "patch candidates iterations matching beta linear"
# Each method: its class in sharpnet.methods, and its options.
METHODS = {
    "aatprk": ("AATPRK", f"window blend collinearity {REGRESSION}"),
    "atpk": ("ATPK", "neighbours variogram"),
    "atprk": ("ATPRK", f"collinearity {REGRESSION}"),
    "atwt": ("ATWT", f"levels {FUSION}"),
    "backprojection": ("BackProjection", FRAMES),
    "bicubic": ("Bicubic", ""),
    "bilinear": ("Bilinear", ""),
    "climatology": ("Climatology", "database window modes blur"),
    "dck": ("DCK", f"covariates reach neighbours variogram {GUIDED}"),
    "dms": ("DMS", f"window leaves local_leaves homogeneity ridge leaf_extrapolation {FOREST}"),
    "dwt": ("DWT", f"levels {FUSION}"),
    "example-srr": ("ExampleSRR", f"database {PATCHES}"),
    "gram-schmidt": ("GramSchmidt", FUSION),
    "gwr": ("GWR", f"bandwidth blend collinearity {REGRESSION}"),
    "gwrk": ("GWRK", f"bandwidth blend collinearity {REGRESSION}"),
    "hpf": ("HPF", f"centre modulation stretch {FUSION}"),
    "local-ridge": ("LocalRidge", f"detail ridge window local_ridge sensor align damp {REGRESSION}"),
    "mars": ("MARS", f"terms degree pruning sampling position knots tolerance ridge samples {REGRESSION}"),
    "mdmr": ("MDMR", f"directions length width {FUSION}"),
    "nearest": ("Nearest", ""),
    "pbim": ("PBIM", FUSION),
    "pca": ("PCA", FUSION),
    "pocs": ("POCS", f"threshold step {FRAMES}"),
    "rf": ("RandomForest", f"split_share {FOREST}"),
    "self-srr": ("SelfSRR", f"step size {PATCHES}"),
    "sfim": ("SFIM", f"window {FUSION}"),
    "sharpnet": ("Sharpnet", f"checkpoint passes align damp {GUIDED}"),
    "ts2urf": ("TS2uRF", f"levels compactness density split_share {FOREST}"),
    "tsharp": ("TsHARP", f"form window {REGRESSION}"),
}

CONFIGS = {
    "data": "albedo box gaussian imperfect lanczos",
    "experiment": "fine-tune from-scratch li-methods local-ridge-steps mokhtari-fusions one-scale-up "
    "pereira-covariates pereira-methods qi-groups qi-mountain qi-tsharp regressor-residual srr-ablation ts2urf-context",
    "launcher": "joblib serial slurm submitit",
    "trainer": "auto climatology networks none patches",
}
SWEEP_KEYS = (
    "method=atprk method.guide_blur=0.7 data=box data.root=simulated data.scenes=[simulated*] data.split=null "
    "trainer=none data.train=null data.factor=4 data.psf=gaussian data.width=0.4 data.noise=0.1 data.shift=0.1 "
    "data.cover=0.7 data.target=observed data.formula=landsat data.guides=[red,nir] seed=1 device=cpu threads=1 "
    "columns=[cc] plot.metric=rmse plot.kind=line plot.x=data.factor plot.zonal=[cc] launcher=serial"
)


def missing(names, known):
    return [name for name in names.split() if name not in known]


@pytest.mark.parametrize("name", CALLS)
def test_callables_keep_their_arguments(name):
    target, (positional, keywords) = pkgutil.resolve_name(f"sharpnet.{name}"), CALLS[name]
    parameters = inspect.signature(target).parameters
    by_position = [key for key, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert by_position[: len(positional.split())] == positional.split()
    assert not missing(keywords, {*parameters, *options_of(target)})


@pytest.mark.parametrize("name", MEMBERS)
def test_modules_and_classes_keep_their_members(name):
    target = pkgutil.resolve_name(name)
    fields = getattr(target, "__dataclass_fields__", {})
    assert not [member for member in missing(MEMBERS[name], fields) if not hasattr(target, member)]


def test_the_example_of_a_new_method_still_imports():
    from sharpnet.methods.regression import GuidedOptions, RegressionSharpener
    from sharpnet.ops.regression import moments
    from sharpnet.regressors.base import LinearTrend, Regressor, Samples, with_intercept

    assert all(map(callable, (GuidedOptions, RegressionSharpener, moments, LinearTrend, Regressor, with_intercept)))
    assert not missing("features target weight", inspect.signature(Samples).parameters)


@pytest.mark.parametrize("name", FLAGS)
def test_commands_keep_their_flags(name):
    assert not missing(FLAGS[name], [flag for parameter in commands.commands[name].params for flag in parameter.opts])


@pytest.mark.parametrize("name", METHODS)
def test_methods_keep_their_class_and_options(name):
    class_name, options = METHODS[name]
    config = catalog.config(name)
    assert pkgutil.resolve_name(config["_target_"]) is getattr(methods, class_name)
    assert next(iter(inspect.signature(getattr(methods, class_name)).parameters)) == "factor"
    assert not missing(f"{EVERY_METHOD} {options}", catalog.options(config))


@pytest.mark.parametrize("group", CONFIGS)
def test_shipped_configs_keep_their_names(group):
    assert not missing(CONFIGS[group], [path.stem for path in (shipped("configs") / group).glob("*.yaml")])


def test_a_sweep_takes_its_keys(tmp_path):
    assert sweep(SWEEP_KEYS.split(), out=tmp_path, dry_run=True).folder == tmp_path  # An unknown key raises.
