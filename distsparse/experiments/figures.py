"""The style that all figures share. It avoids pyplot, which needs a window system and keeps global state."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from distsparse.base.files import replacing

# Colour-blind readers can tell Okabe and Ito's colours apart. Dashes and widths show curves that coincide.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
_DASHES = ("-", "--", "-.", "-", "--", "-.", "-")


def panels(titles: Sequence[str], columns: int, size: tuple[float, float] = (4.6, 3.4)) -> tuple[Figure, list[Axes]]:
    """Make a figure with a panel for each title, ``columns`` of them across. ``size`` is one panel's, in inches."""
    rows = math.ceil(len(titles) / columns)
    figure = Figure((size[0] * columns, size[1] * rows + 0.4), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index) for index in range(1, len(titles) + 1)]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, fontsize=11)
    return figure, axes


def curves(
    axes: Axes, x: ArrayLike, named: Mapping[str, ArrayLike], xlabel: str, ylabel: str, marker: str = ""
) -> None:
    """Draw a curve for each name, the first one bold. Colours go by order, so that panels can share a legend."""
    for index, (name, values) in enumerate(named.items()):
        axes.plot(
            x,
            values,
            label=name,
            color=COLOURS[index % len(COLOURS)],
            linestyle=_DASHES[index % len(_DASHES)],
            linewidth=2.4 if index == 0 else 1.3,
            marker=marker,
            markersize=4,
        )
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)


def legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """Put the legend of ``axes`` below all the panels, where it hides no curve."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False)


def save(figure: Figure, path: Path) -> Path:
    with replacing(path) as stream:
        FigureCanvasAgg(figure).print_figure(stream, dpi=100, format="png")
    return path
