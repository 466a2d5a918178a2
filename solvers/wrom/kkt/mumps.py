"""This module gives MUMPS defaults, which a user's options override, and handles its failures."""

import signal
from collections.abc import Mapping

from wrom.base.network import network_may_hang
from wrom.base.signals import signals_held
from wrom.base.stack import PETSc, petsc_options
from wrom.errors import SolveError

_NO_ROOM = (-8, -9, -17, -20)  # pivoting outgrew the work arrays
_CAUSES = {-6: "singular", -10: "singular", -13: "out of memory", -19: "out of the memory allowed"}
_TRIES = 4


class Mumps:
    """This makes MUMPS precondition `ksp`, collectively. `controls` are its ICNTL by number."""

    def __init__(self, ksp: PETSc.KSP, controls: Mapping[int, int]) -> None:
        self._ksp, self._controls = ksp, dict(controls)
        if network_may_hang():
            self._controls[13] = 1  # no ScaLAPACK at the root
        self._forced: dict[int, int] = {}
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")

    def factor(self) -> None:
        """Set the KSP up, and try again with more work space if MUMPS asks for it."""
        for _ in range(_TRIES):
            # MUMPS reads its options at the first factorisation, when its matrix has a prefix.
            with (
                petsc_options(self._options(self._controls), override=False),
                petsc_options(self._options(self._forced), override=True),
                signals_held(signal.SIGTERM),  # METIS would take it while it orders the matrix.
            ):
                self._ksp.setUp()
            preconditioner = self._ksp.getPC()
            if preconditioner.getType() != "lu" or preconditioner.getFactorSolverType() != "mumps":
                return  # the user's options chose another
            factors = preconditioner.getFactorMatrix()
            status, room = factors.getMumpsInfog(1), factors.getMumpsIcntl(14)
            if status >= 0:
                return
            matrix, _ = self._ksp.getOperators()
            self._ksp.reset()  # failed factors stay failed
            self._ksp.setOperators(matrix)
            preconditioner.setFailedReason(0)
            if status not in _NO_ROOM:
                break
            self._forced[14] = 4 * max(room, 50)
        cause = _CAUSES.get(
            status, "short of work space" if status in _NO_ROOM else "see its manual"
        )
        raise SolveError(f"MUMPS failed with INFOG(1) = {status}: {cause}")

    def _options(self, controls: Mapping[int, int]) -> dict[str, int]:
        prefix = self._ksp.getOptionsPrefix()
        return {f"{prefix}mat_mumps_icntl_{number}": value for number, value in controls.items()}
