"""What all figures share. They are made without pyplot, so they need no display and leave no global state."""

import io
from typing import Any

from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#2b6ca3", "#d9772b", "#8a8a8a"


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def panels(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    columns = max(min(count, columns), 1)
    rows = max(-(-count // columns), 1)
    figure = NotebookFigure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def title(axes: Any, text: str) -> None:
    """Users' names are never read as mathematics."""
    axes.set_title(text, fontsize=10, parse_math=False)


def as_map(axes: Any) -> None:
    axes.set_aspect("equal")
    axes.set_axis_off()
