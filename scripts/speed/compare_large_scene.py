"""The whole command on 7,000 x 7,000 pixels with six bands; times as multiples of the first."""

from harness import Bench, Run


def run(bench: Bench) -> None:
    clear, ridge = bench.scene(7000), ("--method", "local-ridge")
    base = bench.sharpen(clear, *ridge, repeats=2)
    bench.show("local-ridge, ratio 10", base, base)
    for label, files in (
        ("30% cloud", bench.scene(7000, cloud=0.3)),
        ("30% cloud, ratio 3.33", bench.scene(7000, 3.33, 0.3)),
        ("30% cloud, ratio 3.33, sinusoidal", bench.scene(7000, 3.33, 0.3, sinusoidal=True)),
    ):
        bench.show(f"local-ridge, {label}", bench.sharpen(files, *ridge), base)
    default = bench.sharpen(clear, "--method", "sharpnet", repeats=2)
    bench.show("sharpnet, ratio 10", default, base)
    bench.show("pyDMS, window 0, ratio 10", bench.pydms(clear, 0), base)

    print("  A Sentinel-2 tile of 10,980 x 10,980 pixels; the time for each pixel, as a multiple of sharpnet's above")
    tile = bench.sharpen(bench.scene(10980, 92.7, 0.3, sinusoidal=True), "--method", "sharpnet")
    bench.show("sharpnet, 30% cloud, ratio 92.7, sinusoidal", tile, Run(default.seconds * (10980 / 7000) ** 2))
