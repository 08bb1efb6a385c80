"""What is shown while a long run goes on."""

from typing import Any

from trsub.solvers.least_squares.bidiagonal import ProjectedSolution
from trsub.solvers.least_squares.bound import Bound
from trsub.solvers.least_squares.system import System


class Progress:
    """Shows the products and the state of the hardest bound, as a bar or a table."""

    def __init__(self, style: str | None, system: System) -> None:
        self._style = style if system.ranks.rank == 0 else None
        self._system = system
        self._bar: Any = None
        if self._style == "table":
            print(f"{'matvecs':>8} {'||x||':>13} {'||Ax - b||':>13} {'error bound':>12}")
        elif self._style == "bar":
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="least squares", unit=" products")

    def tick(self) -> None:
        """Note the products so far."""
        if self._bar is not None:
            self._bar.update(self._system.matvecs - self._bar.n)

    def show(self, bound: Bound, fit: ProjectedSolution) -> None:
        """Note a solution of the small problem."""
        norm, residual = fit.norm * bound.step_unit, fit.residual * self._system.b_unit
        if self._style == "table":
            numbers = f"{norm:13.6e} {residual:13.6e} {fit.error:12.1e}"
            print(f"{self._system.matvecs:8d} {numbers}", flush=True)
        elif self._bar is not None:
            text = f"|x|={norm:.6g}, |Ax-b|={residual:.6g}, error<{fit.error:.1e}"
            self._bar.set_postfix_str(text, refresh=False)

    def close(self) -> None:
        """Finish the display."""
        if self._bar is not None:
            self.tick()
            self._bar.close()
