"""A recipe says how one step's matrix is inverted, in the terms of PETSc's options."""

from dataclasses import dataclass

from wrom.base.stack import PETSc
from wrom.kkt.footprint import SolveSize

_ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "qmd"
_MOST_INNER = 30

type Options = dict[str, object]


@dataclass(frozen=True)
class StepRecipe:
    """A step recipe is a `kind` in `solver.blocks`, and what an inexact kind gets beside it."""

    kind: str
    boost: float = 0.0  # the share by which the diagonal is raised before ILU
    modified: bool = False  # whether ILU keeps the rows' sums (Gustafsson, 1978)
    multigrid: bool = False  # whether coarse levels come before the factors
    inner: float = 0.0  # the tolerance of GMRES within the step, if any runs

    def options(self, size: SolveSize) -> Options:
        """Return PETSc's options, without a prefix. MUMPS has none here."""
        if self.kind == "superlu_dist":
            return {"pc_type": "lu", "pc_factor_mat_solver_type": self.kind}
        if self.kind == "mumps" or (self.kind == "lu" and not size.held_whole):
            return {}
        found = self._factors(size)
        if self.multigrid:
            found = _multigrid(found)
        if self.inner:
            found |= {"ksp_type": "fgmres", "ksp_rtol": self.inner, "ksp_max_it": _MOST_INNER}
        return found

    def _factors(self, size: SolveSize) -> Options:
        factors: Options = {"pc_type": "lu", "pc_factor_mat_ordering_type": _ORDERING}
        if self.kind == "iterative":
            factors = {"pc_type": "ilu", "pc_factor_mat_ordering_type": "natural"}
            factors["pc_factor_levels"] = size.fill_levels
        if size.ranks == 1:
            return factors
        if self.kind == "lu":
            return {"pc_type": "redundant"} | _within("redundant_", factors)
        return {"pc_type": "asm", "pc_asm_overlap": size.overlap} | _within("sub_", factors)


def _multigrid(smoother: Options) -> Options:
    """Return GAMG's options for one pass from the coarsest level up, which ends in `smoother`.

    It solves a step at far less cost than hypre's BoomerAMG, which `solver.petsc` can choose.
    """
    coarser: Options = {"pc_type": "asm", "sub_pc_type": "ilu", "ksp_type": "richardson"}
    found: Options = {"pc_type": "gamg", "pc_mg_type": "kaskade", "pc_gamg_coarse_eq_limit": 1000}
    # A smoothed prolongation would mix the two fields.
    found |= {"pc_gamg_agg_nsmooths": 0, "pc_gamg_aggressive_coarsening": 0}
    once: Options = {"ksp_type": "richardson", "ksp_max_it": 1}
    return found | _within("mg_levels_", coarser | once) | _within("mg_fine_", smoother | once)


def _within(prefix: str, options: Options) -> Options:
    return {prefix + key: value for key, value in options.items()}
