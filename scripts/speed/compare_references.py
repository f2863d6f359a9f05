"""The whole command on 2,000 x 2,000 pixels with six bands, without and with 20 references of 20% cloud."""

from harness import Bench


def run(bench: Bench) -> None:
    files = bench.scene(2000)
    base = bench.sharpen(files, repeats=2)
    bench.show("guides alone", base, base)
    bench.show(
        "with 20 references", bench.sharpen(files, "--references", *bench.references(files, 20), repeats=2), base
    )
