"""Tables of rounded scores, as plain text, Markdown and LaTeX. Names are escaped, so they print as they were typed."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sharpnet.benchmark.leaderboard_text import BLANK, aligned
from sharpnet.benchmark.paired import Estimate, PairedDifference
from sharpnet.utils.atomic import atomic_path

_MOST_DECIMALS = 6
_GROUPS = "places, or over the weeks of a single place"
_MARKDOWN = str.maketrans(
    {character: f"\\{character}" for character in "\\`*_[]|"}
    | {character: f"&#{ord(character)};" for character in "&<>$~@"}  # Not every Markdown knows \<.
)
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # At the start of a row they would belong to the \\.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


@dataclass(frozen=True)
class Column:
    """A heading and its cells. Names are set flush left, and numbers flush right."""

    heading: str
    cells: Sequence[str]
    numeric: bool = True
    bold: Sequence[int] = ()
    """The rows to set in bold."""


@dataclass(frozen=True)
class Table:
    """A caption and columns of equal length.

    >>> table = Table("Errors", [Column("Method", ["my_net"], numeric=False), scores("RMSE", [1.23456])])
    >>> print(table.markdown())
    Errors
    <BLANKLINE>
    | Method | RMSE |
    |:--|--:|
    | my\\_net | 1.23 |
    """

    caption: str
    columns: Sequence[Column]

    def text(self) -> str:
        """Lay the table out for a terminal, under its caption."""
        padded = []
        for column in self.columns:
            cells = [column.heading, *column.cells]
            padded.append(cells if column.numeric else [cell.ljust(max(map(len, cells))) for cell in cells])
        return f"{textwrap.fill(self.caption, 120)}\n{aligned(list(zip(*padded, strict=True)))}"

    def markdown(self) -> str:
        """Return the caption and a pipe table."""
        columns = [
            [_markdown(column.heading)]
            + [
                f"**{_markdown(cell)}**" if at in column.bold else _markdown(cell)
                for at, cell in enumerate(column.cells)
            ]
            for column in self.columns
        ]
        heading, *lines = (f"| {' | '.join(cells)} |" for cells in zip(*columns, strict=True))
        rule = "".join("|--:" if column.numeric else "|:--" for column in self.columns)
        return "\n".join([_markdown(self.caption), "", heading, f"{rule}|", *lines])

    def latex(self) -> str:
        """Return a table float, which needs the package booktabs."""
        columns = []
        for column in self.columns:
            cells = [_latex_number(cell) if column.numeric else _latex(cell) for cell in column.cells]
            cells = [f"\\textbf{{{cell}}}" if at in column.bold else cell for at, cell in enumerate(cells)]
            columns.append([_latex(column.heading), *cells])
        heading, *lines = (" & ".join(cells) + r" \\" for cells in zip(*columns, strict=True))
        alignment = "".join("r" if column.numeric else "l" for column in self.columns)
        opening = [r"% Needs \usepackage{booktabs}", r"\begin{table*}", r"\centering\small"]
        opening += [f"\\caption{{{_latex(self.caption)}}}", f"\\begin{{tabular}}{{{alignment}}}"]
        rules = [r"\toprule", heading, r"\midrule", *lines, r"\bottomrule"]
        return "\n".join([*opening, *rules, r"\end{tabular}", r"\end{table*}"])

    def write(self, folder: Path, name: str) -> None:
        """Write FOLDER/NAME.md and FOLDER/NAME.tex."""
        folder.mkdir(exist_ok=True)
        for suffix, content in {"md": self.markdown(), "tex": self.latex()}.items():
            with atomic_path(folder / f"{name}.{suffix}") as temporary:
                temporary.write_text(content + "\n", encoding="utf-8", errors="replace")


def _markdown(text: str) -> str:
    return " ".join(text.split()).translate(_MARKDOWN)


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", " ".join(text.split()).translate(_LATEX))


def _latex_number(text: str) -> str:
    return text.translate(_LATEX).replace("-", "$-$").replace(BLANK, "--")


def decimals(values: Sequence[float], digits: int) -> int:
    """Return the decimals that give a column's typical value ``digits`` significant digits.

    >>> decimals([1.234, 2.5, 31.0], 3), decimals([0.00123, 0.0], 2)
    (2, 4)
    """
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    magnitude = math.floor(math.log10(np.median(sizes))) if sizes else 0
    return int(np.clip(digits - 1 - magnitude, 0, _MOST_DECIMALS))


def scores(heading: str, values: Sequence[float], like: Sequence[float] | None = None) -> Column:
    """Return a column of numbers, rounded alike to about three digits of their own or of the column ``like``."""
    places = decimals(like or values, 3)
    return Column(heading, [f"{value:z.{places}f}" if math.isfinite(value) else BLANK for value in values])


def estimates(heading: str, values: Sequence[Estimate], form: str, bold: Sequence[int] = ()) -> Column:
    """Return a column of means in the format ``form``, each followed by its interval if it has one."""
    cells = []
    for mean, low, high in values:
        span = f" ({low:{form}}, {high:{form}})" if math.isfinite(low) else ""
        cells.append(f"{mean:{form}}{span}" if math.isfinite(mean) else BLANK)
    return Column(heading, cells, bold=bold)


def paired_columns(found: Sequence[PairedDifference], unit: str) -> list[Column]:
    """Return the columns of a comparison with a baseline."""
    places = decimals([each.difference[0] for each in found], 2)
    p_values = [each.p for each in found]
    return [
        estimates(with_unit("RMSE difference", unit), [each.difference for each in found], f"+z.{places}f"),
        estimates("RMSE change", [each.change for each in found], "+z.1%"),
        Column("p", [BLANK if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in p_values]),
        Column("Wins", [f"{each.wins} of {each.scenes}" if each.scenes else BLANK for each in found]),
    ]


def scores_caption(extent: str) -> str:
    """Return the caption of a table of mean scores."""
    return (
        f"Mean scores {extent}. The ratio to bicubic's RMSE is a geometric mean, and the best is bold. "
        f"Any brackets hold 95% bootstrap intervals over {_GROUPS}."
    )


def paired_caption(baseline: str, extent: str) -> str:
    """Return the caption of a table of `paired_columns`."""
    return (
        f"Paired differences from {baseline} {extent}. Negative is better. "
        f"Any brackets hold Student's 95% intervals over {_GROUPS}, and p is from a sign-flip test."
    )


def with_unit(heading: str, unit: str) -> str:
    """Return a heading with its unit in brackets, if there is one."""
    return f"{heading} ({unit})" if unit else heading


def lowest(values: Sequence[float], eligible: Sequence[bool]) -> list[int]:
    """Return the indices of the lowest of the ``eligible`` values."""
    least = min((value for value, able in zip(values, eligible, strict=True) if able), default=math.nan)
    return [at for at, value in enumerate(values) if eligible[at] and value == least]
