"""What every result of this package can do: draw itself, and write its report."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from calib._files import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result:
    """The figures and pages are loaded on first use, since matplotlib is slow to import."""

    def _in_own_units(self) -> AbstractContextManager[None]:
        """Puts in force the units that its pipe was given in."""
        raise NotImplementedError

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw head against flow with the working point; for a gas, the pressure along the line.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from calib.report.pipes import views

        return views.plot(self, ax)

    def report(self, path: PathLike) -> None:
        """Write the result and its figure as one self-contained HTML page."""
        from calib.report.pipes import views

        views.report(self, path)
