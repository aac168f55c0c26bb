"""Lays panels out on one page, under a title and a few lines of text."""

import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

Panel = Callable[[Axes], None]

_COLUMNS = 4
_CELL_IN = (4.1, 3.7)
_AXES_IN = (0.72, 0.62, 2.62, 2.68)
"""Left, bottom, width and height of a panel within its cell."""
_LINE_IN = 0.21
_LETTERS_PER_IN = 12.2
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # A fixed place saves measuring every label.
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "text.parse_math": False,  # File names may hold a $.
}


def draw_page(path: Path, title: str, lines: Sequence[tuple[str, str]], panels: Sequence[Panel]) -> None:
    """Write a PNG file. Each line is text with its colour."""
    rows = math.ceil(len(panels) / _COLUMNS)
    width = max(math.ceil(len(panels) / rows), 2) * _CELL_IN[0] + 0.2
    wrapped = [(part, colour) for line, colour in lines for part in textwrap.wrap(line, int(_LETTERS_PER_IN * width))]
    height = rows * _CELL_IN[1] + 0.55 + len(wrapped) * _LINE_IN
    with matplotlib.style.context(["default", _STYLE]), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # Scripts in file names.
        figure = Figure((width, height), dpi=100)
        figure.text(0.3 / width, 1 - 0.4 / height, _legible(title), size=14, weight="bold")
        for number, (line, colour) in enumerate(wrapped):
            figure.text(0.3 / width, 1 - (0.68 + number * _LINE_IN) / height, _legible(line), size=10, color=colour)
        for number, panel in enumerate(panels):
            row, column = divmod(number, math.ceil(len(panels) / rows))
            left, bottom = column * _CELL_IN[0] + _AXES_IN[0], (rows - 1 - row) * _CELL_IN[1] + _AXES_IN[1]
            axes = figure.add_axes((left / width, bottom / height, _AXES_IN[2] / width, _AXES_IN[3] / height))
            below = offset_copy(axes.transAxes, figure, y=-0.27)  # A fixed place, as for the title.
            axes.xaxis.set_label_coords(0.5, 0, below)
            panel(axes)
        FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 2})


def _legible(text: str) -> str:
    """Without the stray bytes that a file name may hold."""
    return text.encode(errors="replace").decode()
