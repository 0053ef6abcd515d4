"""Matplotlib figures with rows of panels, and their PNG bytes.

The margins are fixed. Matplotlib's own layout measures every label several times over, and takes
longer than the drawing.
"""

import io
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ase_pso.runtime.processes import delegated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From Okabe and Ito's palette for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# In inches: the width of a panel, the margins around its axes, and a line of the title.
_WIDTH, _LEFT, _RIGHT, _BELOW, _ABOVE, _LINE = 4.3, 0.9, 0.2, 0.6, 0.4, 0.22


def panels(
    count: int, title: str, height: float = 3.9, is_measured: bool = False
) -> tuple["Figure", list[Any]]:
    """Return a figure with ``count`` panels, at most three in a row.

    With ``is_measured`` Matplotlib lays them out, as panels with colour bars need.
    """
    from matplotlib.figure import Figure  # half a second, which a fit with no report is spared

    columns = min(max(count, 1), 3 if count != 4 else 2)
    rows, width = max(1, math.ceil(count / columns)), _WIDTH if columns > 1 else 5.5
    size = width * columns, height * rows + _LINE * len(title.splitlines())
    figure = Figure(figsize=size, layout="constrained" if is_measured else None)
    if is_measured:
        figure.suptitle(title, parse_math=False)
        return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    figure.suptitle(title, parse_math=False, y=1 - 0.08 / size[1])
    corners = ((k % columns * width, (rows - 1 - k // columns) * height) for k in range(count))
    return figure, [panel(figure, x, y, width, height) for x, y in corners]


def panel(figure: "Figure", x: float, y: float, width: float, height: float) -> Any:
    """Add axes that, with their labels and title, fill a rectangle given in inches."""
    width, height = width - _LEFT - _RIGHT, height - _BELOW - _ABOVE
    axis = axes_at(figure, x + _LEFT, y + _BELOW, width, height)
    axis.xaxis.set_label_coords(0.5, -0.3 / height)
    axis.yaxis.set_label_coords(-0.66 / width, 0.5)
    axis.locator_params(nbins=6)
    return axis


def axes_at(
    figure: "Figure", x: float, y: float, width: float, height: float, **shared: Any
) -> Any:
    """Add axes at a rectangle given in inches."""
    across, up = figure.get_size_inches()
    return figure.add_axes((x / across, y / up, width / across, height / up), **shared)


def png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def drawn(draw: Callable[..., "Figure"], *arguments: Any) -> bytes:
    """Return the PNG bytes of ``draw(*arguments)``, which may run in a command's second process."""
    return delegated(_drawn, draw, arguments)


def _drawn(draw: Callable[..., "Figure"], arguments: tuple[Any, ...]) -> bytes:
    from matplotlib import rc_context

    with rc_context({"axes.titley": 1.0}):  # or each title is placed by measuring the labels
        return png(draw(*arguments))


def warm_up() -> None:
    """Draw one figure, so that Matplotlib has loaded its modules and its font."""
    figure, (axis,) = panels(1, "Title")
    axis.plot([0, 1], label="Label")
    axis.legend()
    png(figure)
