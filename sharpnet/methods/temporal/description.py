"""The report on a fit with references: which of them counted, what the sensor is like, and whose level results."""

from collections.abc import Collection
from typing import Any

from sharpnet.methods.sensor.cloud import cloud_notes
from sharpnet.methods.temporal.bias import Pair, mean_bias
from sharpnet.methods.temporal.pattern import DayPattern
from sharpnet.sharpener import Report
from sharpnet.utils.lists import some_of

_MOST_NAMED = 3


def describe(day: DayPattern, sample: int, kept: Collection[int], pairs: list[Pair], level: str, exact: bool) -> Report:
    """Describe one sample's fit.

    Args:
        day: The fit of the batch.
        sample: The sample's index.
        kept: The places of the references that it keeps as measurements.
        pairs: Every comparison of the two sensors at one overpass.
        level: The sensor whose level the result has, ``"coarse"`` or ``"references"``.
        exact: Whether the user asked for conservation.
    """
    stack, roughness, bias = day.stack, day.roughness, mean_bias(pairs)
    shifts = stack.shifts[stack.row(sample)].tolist()
    references: list[dict[str, Any]] = [
        {
            "name": each.label,
            "time": None if each.time is None else str(each.time),
            "weight": share,
            "shift": shift,
            "same_overpass": index in kept,
        }
        for index, (each, share, shift) in enumerate(
            zip(stack.references, day.shares[sample].flatten().tolist(), shifts, strict=True)
        )
    ]
    width, noise, doubt = (float(each[sample]) for each in (roughness.width, roughness.level, roughness.doubt))
    sensor = {"extra_width": width, "noise": noise, "doubt": doubt, "bias": bias}
    model = {
        "references": references,
        "level": level,
        "band_gains": day.calibrations[sample].gains.tolist(),
        "sensor": sensor | {"shift_cells": roughness.shift[sample].tolist()},
    }
    notes = [*_reference_notes(references), *_sensor_notes(noise, doubt, exact)]
    notes += [_level_note(day, level, bias, len(pairs)), *cloud_notes(day.scene, sample)]
    if day.scene.times[sample] is None:
        label = day.scene.sample(sample).label
        notes.append(f"{label} has no date, so the references are weighed by their fit alone.")
    explainer = "References explain" if day.scene.guides is None else "References and guides explain"
    return Report(day.cells[sample], 1 - float(day.unexplained[sample]), model, notes, explainer)


def _reference_notes(references: list[dict[str, Any]]) -> list[str]:
    notes = [
        f"{each['name']} is of the same overpass, so the result keeps it wherever it is clear."
        for each in references
        if each["same_overpass"]
    ]
    if len(references) > 1:
        best = sorted(references, key=lambda each: -each["weight"])[:_MOST_NAMED]
        named = ", ".join(f"{each['name']} ({each['weight']:.0%})" for each in best)
        notes.append(f"Of {len(references):,} references, these weigh most: {named}.")
    if moved := [largest for each in references if (largest := max(map(abs, each["shift"]))) >= 0.5]:
        notes.append(
            f"{len(moved)} of the references lay off the others, and were moved by up to {max(moved):g} pixels."
        )
    if undated := [each["name"] for each in references if each["time"] is None]:
        first = some_of(undated, 1)
        notes.append(f"No date was found for {first}. Without one, a reference is weighed by its fit alone.")
    return notes


def _sensor_notes(noise: float, doubt: float, exact: bool) -> list[str]:
    notes = []
    if doubt > 0.5:
        notes.append("The coarse image is too rough to confirm the references' pattern, so its usual share is kept.")
    if noise and not exact:
        notes.append(
            "The sensor reads as wide and noisy, so the result does not copy each coarse value; --exact makes it."
        )
    return notes


def _level_note(day: DayPattern, level: str, bias: float | None, pairs: int) -> str:
    if bias is None:
        return "The result has the coarse sensor's level. No same-day pair shows its bias against the references."
    unit = " K" if day.scene.footprint.law == "t4" else ""
    found = (
        f"In {pairs} same-day pair{'s' * (pairs > 1)} the coarse sensor reads {bias:+.3g}{unit} against the references."
    )
    if level == "references":
        return f"The result has the references' level. {found}"
    return f"The result has the coarse sensor's level. {found} --set level=references takes that off."
