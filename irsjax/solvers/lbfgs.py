"""A surrogate whose curvature is learnt from the steps by L-BFGS, where none is known."""

from jax import Array

from irsjax.numerics.ascent import Lbfgs


class LBFGS(Lbfgs):
    """The memory of the last steps, as SSCA carries it."""

    def propose(
        self, rows: Array | None, v: Array, gradient: Array, tau: Array
    ) -> tuple[Array, Array]:
        """As `GaussNewton.propose`."""
        return self.next_step(gradient, tau)
