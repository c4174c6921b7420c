"""HiGHS on one component. It runs on one thread and is stopped by counts, so it always gives the same answer."""

from __future__ import annotations

import logging
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import highspy
import numpy as np

from contribution_bounding.engine.compiled import Array
from contribution_bounding.engine.optimal.packing import Packing
from contribution_bounding.engine.optimal.prices import in_units
from contribution_bounding.engine.optimal.weights import MOST_STEPS, TOLERANCE, UNIT

log = logging.getLogger(__name__)


def solve_relaxed(packing: Packing, iterations: int) -> tuple[int, tuple[Array, Array] | None]:
    """Solve the linear relaxation.

    Return the iterations used and, if they sufficed, the best prices and fractional amounts.
    """
    iterations = min(iterations, highspy.kHighsIInf)
    solver = _solver(packing, integral=False, solver="simplex", simplex_iteration_limit=iterations)
    _run(solver)
    used = solver.getInfo().simplex_iteration_count
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return used, None
    solution = solver.getSolution()
    return used, (in_units(-np.array(solution.row_dual) * (_step(packing) / UNIT)), np.array(solution.col_value))


def solve_integral(packing: Packing, start: Array, steps: int) -> tuple[Array, int | None, int]:
    """Solve the integer program from `start`, within a number of `steps`: HiGHS's checks of its limits.

    Return the best amounts found, an upper bound if there is one, and the steps used.
    """
    gap = 0.0 if packing.scale.is_exact else TOLERANCE / 4
    solver = _solver(packing, integral=True, mip_rel_gap=gap, mip_max_nodes=min(steps, highspy.kHighsIInf))
    solver.setSolution(len(start), np.arange(len(start), dtype=np.int32), start.astype(np.float64))
    used = 0

    def count_step(event: Any) -> None:
        nonlocal used
        used += 1
        if used >= steps:
            event.data_in.user_interrupt = True

    solver.cbMipInterrupt.subscribe(count_step)
    _run(solver)
    solution, bound = solver.getSolution(), -solver.getInfo().mip_dual_bound
    amounts = np.rint(solution.col_value) if solution.value_valid else start
    statuses = highspy.HighsModelStatus
    trusted = solver.getModelStatus() in (statuses.kOptimal, statuses.kInterrupt, statuses.kSolutionLimit)
    if not (trusted and math.isfinite(bound)):
        return amounts, None, used
    # Rounded against ourselves, by far more than the solver's tolerance.
    units = math.floor((bound + max(0.01, 1e-9 * bound)) * _step(packing))
    return amounts, units - units % packing.scale.grain, used


def _run(solver: Any) -> None:
    """Run the solver on a new thread.

    HiGHS fixes its number of threads for the thread that first calls it, and a user's program may have done so.
    """
    pool = ThreadPoolExecutor(1)
    try:
        status = pool.submit(solver.run).result()
    finally:
        pool.shutdown(wait=False)  # a timeout or Ctrl-C need not wait for it
    if status == highspy.HighsStatus.kError:
        log.warning("HiGHS failed on a part of the records, so the selection may be smaller and lack its proof.")


def _step(packing: Packing) -> int:
    """Return the units that HiGHS takes for 1. It makes use of whole numbers, and its tolerances are absolute."""
    return packing.scale.grain if packing.scale.is_exact else UNIT // MOST_STEPS


def _solver(packing: Packing, *, integral: bool, **options: Any) -> Any:
    graph, model = packing.graph, highspy.HighsLp()
    model.num_col_, model.num_row_ = graph.record_count, graph.user_count
    model.col_cost_ = -packing.values / _step(packing)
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
