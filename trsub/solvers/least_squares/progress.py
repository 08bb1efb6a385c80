"""The progress display of the least-squares solver."""

from typing import Any

from trsub.solvers.least_squares.bidiagonal import ProjectedSolution
from trsub.solvers.least_squares.bound import Bound
from trsub.solvers.least_squares.system import System


class Progress:
    """Shows the number of products and the current solution, as a bar or a table."""

    def __init__(self, style: str | None, system: System) -> None:
        self._style = style if system.ranks.rank == 0 else None
        self._system = system
        self._bar: Any = None
        if self._style == "table":
            print(f"{'matvecs':>8} {'||x||':>13} {'||Ax - b||':>13} {'error bound':>12}")
        elif self._style == "bar":
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="least squares", unit=" products")

    def update_product_count(self) -> None:
        """Advance the bar to the number of products so far."""
        if self._bar is not None:
            self._bar.update(self._system.matvecs - self._bar.n)

    def show(self, bound: Bound, solution: ProjectedSolution) -> None:
        """Show ``||x||``, ``||A x - b||`` and the error bound, in the user's units."""
        norm = solution.norm * bound.step_unit
        residual = solution.residual_norm * self._system.b_unit
        error = solution.error_bound
        if self._style == "table":
            numbers = f"{norm:13.6e} {residual:13.6e} {error:12.1e}"
            print(f"{self._system.matvecs:8d} {numbers}", flush=True)
        elif self._bar is not None:
            text = f"|x|={norm:.6g}, |Ax-b|={residual:.6g}, error<{error:.1e}"
            self._bar.set_postfix_str(text, refresh=False)

    def close(self) -> None:
        """Finish the display."""
        if self._bar is not None:
            self.update_product_count()
            self._bar.close()
