"""HiGHS on one component. It runs on one thread and is stopped by counts, so it always gives the same answer."""

from __future__ import annotations

import math
from typing import Any

import highspy
import numpy as np

from contribution_bounding.engine.compiled import Array
from contribution_bounding.engine.optimal.packing import Packing
from contribution_bounding.engine.optimal.prices import in_units


def solve_relaxed(packing: Packing, iterations: int) -> tuple[int, tuple[Array, Array] | None]:
    """The iterations used and, if they sufficed, the best prices and fractional amounts."""
    solver = _solver(packing, integral=False, solver="simplex", simplex_iteration_limit=iterations)
    solver.run()
    used = solver.getInfo().simplex_iteration_count
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return used, None
    solution = solver.getSolution()
    return used, (in_units(-np.array(solution.row_dual)), np.array(solution.col_value))


def solve_integral(packing: Packing, start: Array, steps: int) -> tuple[Array, int | None, int]:
    """The best amounts found, a bound if there is one, and the steps used: HiGHS's checks of its limits."""
    solver = _solver(packing, integral=True, mip_rel_gap=0.0, mip_max_nodes=steps)
    solver.setSolution(len(start), np.arange(len(start), dtype=np.int32), start.astype(np.float64))
    used = 0

    def count_step(event: Any) -> None:
        nonlocal used
        used += 1
        if used >= steps:
            event.interrupt()

    solver.cbMipInterrupt.subscribe(count_step)
    solver.run()
    solution, bound = solver.getSolution(), -solver.getInfo().mip_dual_bound
    amounts = np.rint(solution.col_value) if solution.value_valid else start
    statuses = highspy.HighsModelStatus
    trusted = solver.getModelStatus() in (statuses.kOptimal, statuses.kInterrupt, statuses.kSolutionLimit)
    # Rounded against ourselves, by far more than the solver's tolerance.
    return amounts, math.floor(bound + 0.01) if trusted and math.isfinite(bound) else None, used


def _solver(packing: Packing, *, integral: bool, **options: Any) -> Any:
    graph, model = packing.graph, highspy.HighsLp()
    model.num_col_, model.num_row_ = graph.record_count, graph.user_count
    model.col_cost_ = np.full(graph.record_count, -1.0)
    model.col_lower_, model.col_upper_ = np.zeros(graph.record_count), packing.copies
    model.row_lower_, model.row_upper_ = np.full(graph.user_count, -highspy.kHighsInf), packing.room
    model.a_matrix_.start_, model.a_matrix_.index_ = graph.offsets.tolist(), graph.owners.tolist()
    model.a_matrix_.value_ = np.ones(len(graph.owners))
    if integral:
        model.integrality_ = [highspy.HighsVarType.kInteger] * graph.record_count
    solver = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS does not take the option {name}")
    solver.passModel(model)
    return solver
