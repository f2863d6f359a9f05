"""Landsat 4 to 9: Level 1, Level 2 and ESPA orders, from before the collections to Collection 2."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from sharpnet.errors import SharpnetError
from sharpnet.io.decode import product_hints as hints
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.roles import NUMBERED_ROLES, REFLECTANCES
from sharpnet.io.formats.assets import Asset, AssetGroup, files
from sharpnet.io.formats.product import Layer, Product, QualityRule
from sharpnet.io.readers import calibration, quality_layers
from sharpnet.io.readers.landsat_files import LandsatFiles, scenes, siblings
from sharpnet.io.readers.landsat_mtl import Mtl
from sharpnet.io.readers.modis_quality import flags as masks_of

__all__ = ["describe", "siblings"]

# For metadata that lack them, from Chander, Markham and Helder 2009.
_PLANCK = {4: (671.62, 1284.30), 5: (607.76, 1260.56), 7: (666.09, 1282.71)}
_IRRADIANCE = {
    4: (1983, 1795, 1539, 1028, 219.8, 83.49),
    5: (1983, 1796, 1536, 1031, 220.0, 83.44),
    7: (1997, 1812, 1533, 1039, 230.8, 84.90),
}
_OLD_NAMES = {f"B{n}0": f"B{n}" for n in range(1, 9)} | {"B61": "B6_VCID_1", "B62": "B6_VCID_2"}


def describe(group: AssetGroup) -> list[Product] | None:
    """Return a product for each Landsat scene in the group."""
    found = (_SceneReader(scene, group).product() for scene in scenes(group))
    return [product for product in found if product is not None] or None


class _SceneReader:
    def __init__(self, scene: LandsatFiles, group: AssetGroup) -> None:
        self.scene, self.group, given = scene, group, (group.chosen or group).name
        self.mtl = None if scene.mtl is None else Mtl(scene.mtl.text(), scene.mtl.label)
        values = self.mtl.values if self.mtl else {}
        self.name = scene.name or values.get("LANDSAT_PRODUCT_ID") or values.get("LANDSAT_SCENE_ID") or given
        self.satellite = self.mtl.satellite if self.mtl else int(re.findall(r"[4-9]", scene.name)[0])
        if self.satellite not in hints.LANDSAT_THERMAL_METRES:
            raise SharpnetError(f"{given} names Landsat {self.satellite}, which took no images. Correct the name.")
        self.time = self.mtl.time if self.mtl else hints.time_in_product_name(f"{scene.name}_")
        self.oli = self.satellite >= 8
        self.level2 = bool(self.mtl.level2) if self.mtl else "_L2" in scene.name
        self.collection = values.get("COLLECTION_NUMBER", "1" if re.search(r"_01_(T.|RT)$", self.name) else "").strip(
            "0"
        )
        renamed = {} if self.oli else _OLD_NAMES
        self.parts = {renamed.get(part, part): asset for part, asset in scene.parts.items()}
        self.named = scene.parts[scene.named] if scene.named else None
        self.flags = tuple(self._flags())
        self.aliases: dict[str, str] = {}
        self.tags = {"SPACECRAFT_ID": f"LANDSAT_{self.satellite}"}
        self.tags |= {key: values[key] for key in ("SUN_AZIMUTH", "SUN_ELEVATION") if key in values}

    def product(self) -> Product | None:
        layers = dict(self._thermal()) | dict(self._reflective())
        guides = tuple(name for name in REFLECTANCES if name in layers)
        if (asset := self.parts.get("ST_EMIS")) is not None:
            layers["emissivity"] = Layer(asset, "1", 1e-4, fills=(-9999,), role="emissivity", flags=self.flags)
        if (asset := self.parts.get("ST_QA")) is not None:
            layers["uncertainty"] = Layer(asset, "K of error", 0.01, fills=(-9999,), flags=self.flags)
        main = next((name for name, layer in layers.items() if self.named in (None, layer.open)), None)
        if main is None:
            if self.named is not None:
                return None
            raise self._nothing()
        if not any(flag.name == "cloud" for flag in self.flags):
            note = f"{self.name} has no quality band beside it, so its clouds are not masked."
            layers = {name: replace(layer, notes=(*layer.notes, note)) for name, layer in layers.items()}
        surface = self.level2 or any(part.startswith(("SR_", "ST_")) for part in self.parts)
        return Product(
            kind=f"Landsat {self.satellite} Level {2 if surface else 1}",
            label=self.named.name if self.named else self.name,
            files=files([*self.parts.values(), self.scene.mtl]),
            layers=layers,
            main=main,
            time=self.time,
            guides=guides,
            single=self.named is not None,
            aliases={alias: name for alias, name in self.aliases.items() if name in layers},
            tags=self.tags,
        )

    def _nothing(self) -> SharpnetError:
        if self.mtl is None:
            return SharpnetError(
                f"{self.group.label} holds Landsat files of {self.name}, but not the MTL file that says what their "
                "counts mean. Download it to the same folder."
            )
        return SharpnetError(
            f"{self.mtl.label} has no band files beside it. Put them in its folder, with the band's number in each "
            "name, as in B10.TIF."
        )

    def _find(self, *parts: str) -> tuple[str, Asset | None]:
        """Return the band among ``parts`` that the user named, or else the first that is present."""
        present = [(part, self.parts[part]) for part in parts if part in self.parts]
        return min(present, key=lambda found: found[1] != self.named, default=("", None))

    def _thermal(self) -> Iterator[tuple[str, Layer]]:
        number, flags = "10" if self.oli else "6", self.flags
        if (errors := self.parts.get("ST_QA")) is not None:
            flags += (QualityRule("error over 5 K", errors, lambda codes: codes > 500, "strict"),)
        angle = Layer(self.parts["VZA"], "degree", 0.01, fills=(-32768,)) if "VZA" in self.parts else None
        native = hints.LANDSAT_THERMAL_METRES[self.satellite]
        kelvin = partial(Layer.coded, unit="K", flags=flags, native=native, view_zenith=angle)
        _, asset = self._find(f"ST_B{number}", *([f"B{number}", "thermal"] if self.level2 else []))
        if asset is not None:
            self.aliases |= {f"st_b{number}": "lst", "thermal": "lst"}
            coding = self._stated("TEMPERATURE", f"ST_B{number}", hints.LANDSAT_TEMPERATURE)
            yield "lst", kelvin(asset, coding=coding, own_flags=self._saturation(number))
            return
        note = f"{self.name} {calibration.BRIGHTNESS_NOTE}"
        bands = ("10", "11") if self.oli else ("6_VCID_1", "6_VCID_2") if self.satellite == 7 else ("6",)
        radiance = None
        for band in bands:
            first = band == bands[0]
            name = "bt" if first else f"bt_b{band.lower()}"
            counts = [f"B{band}", *([f"B{number}", "thermal"] if first else [])] if self.mtl and not self.level2 else []
            part, asset = self._find(*counts, *(f"{kind}_B{number if first else band}" for kind in ("BT", "TOA")))
            if asset is None:
                continue
            self.aliases |= {f"b{band.lower()}": name, "thermal": self.aliases.get("thermal", name)}
            if part not in counts:
                yield name, kelvin(asset, coding=Coding(0.1, 0, (-9999, 20000), (1500, 3730)), notes=(f"{note}.",))
                continue
            assert self.mtl is not None
            (gain, offset), (k1, k2) = self.mtl.radiance(band), self._planck(band)
            layer = kelvin(asset, coding=Coding(gain, offset, (0,), (1, 65535 if self.oli else 255)))
            layer = replace(layer, own_flags=self._saturation(band))
            notes = (f"{note}. 'sharpnet lst' corrects it.",)
            yield name, replace(layer, convert=partial(calibration.brightness, k1, k2), notes=notes)
            if radiance is None or asset == self.named:
                radiance = replace(layer, unit=calibration.RADIANCE, usual=calibration.USUAL_RADIANCE)
                channel = f"landsat-{self.satellite}" + "-b11" * (band == "11")
                self.tags |= {"THERMAL_BAND": channel, "K1_CONSTANT": str(k1), "K2_CONSTANT": str(k2)}
        if radiance is not None:
            yield "radiance", radiance

    def _planck(self, band: str) -> tuple[float, float]:
        assert self.mtl is not None
        if not self.oli and f"K1_CONSTANT_BAND_{band}" not in self.mtl.values:
            return _PLANCK[self.satellite]
        return self.mtl.planck(band)

    def _stated(self, quantity: str, band: str, usual: Coding) -> Coding:
        """Return a Level 2 band's coding from the MTL file, or ``usual`` if that states none."""
        if self.mtl is None or f"{quantity}_MULT_BAND_{band}" not in self.mtl.level2:
            return usual
        scale = self.mtl.number(f"{quantity}_MULT_BAND_{band}", 1e-9, 1)
        return replace(usual, scale=scale, offset=self.mtl.number(f"{quantity}_ADD_BAND_{band}"))

    def _reflective(self) -> Iterator[tuple[str, Layer]]:
        early = self.collection == "1" or re.fullmatch(r"L[COTE]\d{14}[A-Z]{3}\d\d", self.name)
        for index, (number, role) in enumerate(NUMBERED_ROLES["oli" if self.oli else "tm"].items()):
            part, asset = self._find(f"SR_B{number}", f"TOA_B{number}", f"B{number}", role)
            if asset is None:
                continue
            self.aliases[f"b{number}"] = role
            reflectance = partial(
                Layer.coded, asset, "reflectance", role=role, flags=self.flags, own_flags=self._saturation(number)
            )
            espa = early or ("band" in asset.name.lower() and not self.level2)
            if part.startswith("TOA") or (part.startswith("SR") and espa):
                yield role, reflectance(Coding(1e-4, 0, (-9999, 20000), (-2000, 16000)), hazy=part.startswith("TOA"))
            elif part.startswith("SR") or self.level2:
                yield role, reflectance(self._stated("REFLECTANCE", number, hints.LANDSAT_REFLECTANCE))
            elif self.mtl is not None and (sun := self.mtl.number("SUN_ELEVATION", -90, 90)) >= calibration.LOWEST_SUN:
                if self.oli or f"REFLECTANCE_MULT_BAND_{number}" in self.mtl.values:
                    gain, offset = [
                        self.mtl.number(f"REFLECTANCE_{key}_BAND_{number}", -1, 1) for key in ("MULT", "ADD")
                    ]
                    factor = 1 / math.sin(math.radians(sun))
                else:
                    gain, offset = self.mtl.radiance(number)
                    factor = calibration.reflectance_per_radiance(
                        _IRRADIANCE[self.satellite][index], sun, self.mtl.time
                    )
                notes = (f"{self.name} gives reflectance at the top of the atmosphere.",)
                yield role, reflectance(Coding(gain * factor, offset * factor, (0,)), notes=notes, hazy=True)

    def _flags(self) -> Iterator[QualityRule]:
        part, asset = self._find("QA_PIXEL", "PIXEL_QA", "CFMASK", "BQA")
        if asset is not None:
            layout = "OLD_BQA" if part == "BQA" and not self.collection else part
            yield from masks_of(quality_layers.LANDSAT[layout], asset)
        if (asset := self.parts.get("QA_RADSAT")) is not None:
            yield from masks_of(quality_layers.LANDSAT_UNSEEN, asset)

    def _saturation(self, band: str) -> tuple[QualityRule, ...]:
        return quality_layers.saturation(band, self.parts["QA_RADSAT"]) if "QA_RADSAT" in self.parts else ()
