"""Ipopt and Bonmin, as the CasADi wheel ships them, with exact sparse derivatives.

Every nonlinear term is u g(v) with u and v affine, so the Jacobian's and Hessian's entries are fixed linear
maps of a few vectors. Writing those maps down takes milliseconds, where symbolic differentiation takes longer
than the solve.
"""

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.solvers.affine import Affine
from acnet.solvers.catalogue import Solver
from acnet.solvers.duality import dual_bound
from acnet.solvers.job import Job, Outcome, Send, Update, bonmin_options, by_tangents, ipopt_options
from acnet.solvers.program import Function, Program

_OUTCOMES: dict[str, Outcome] = {
    "Solve_Succeeded": "local optimum",
    "Solved_To_Acceptable_Level": "local optimum",
    "Feasible_Point_Found": "local optimum",
    "Infeasible_Problem_Detected": "nothing found",
    "Maximum_WallTime_Exceeded": "time limit",
    "SUCCESS": "local optimum",
    "INFEASIBLE": "nothing found",
    "LIMIT_EXCEEDED": "time limit",
}
# The order QAMD and a small workspace save a third of the time on a large grid. It grows if need be.
_MUMPS = {"mumps_pivot_order": 6, "mumps_mem_percent": 50}


def solve(solver: Solver, job: Job, send: Send) -> Update:
    # Bonmin's outer approximation takes a linear row to have no constant.
    program, size = _padded(job.program.without_cones().without_constants()), len(job.start)
    if solver.name == "bonmin" and by_tangents(job):
        problem, options = _convex_problem(_padded(job.program.without_constants())), dict[str, Any]()
    else:
        problem, options = functions(program)
    options |= {"print_time": False, "no_nlp_grad": True, "calc_lam_p": False, "error_on_fail": False}
    if solver.name == "bonmin":
        options |= {"discrete": program.integer.tolist(), "bonmin": bonmin_options(job), "calc_lam_x": False}
        options |= {"calc_multipliers": False}
    else:
        options["ipopt"] = {**ipopt_options(job), **_MUMPS, "max_wall_time": job.seconds_left(), "sb": "yes"}
    nlp: Any = casadi.nlpsol("nlp", solver.name, problem, options)
    start = np.pad(job.start, (0, program.width - size))
    limits = {"lbx": program.lower, "ubx": program.upper, "lbg": program.row_lower, "ubg": program.row_upper}
    answer = nlp(x0=start, **limits)
    x, status = answer["x"].full().ravel()[:size], nlp.stats()["return_status"]
    outcome = _OUTCOMES.get(status, "failed")
    if solver.name == "ipopt" and job.program.convex:
        bound = dual_bound(job.program, x, answer["lam_g"].full().ravel())
        value = job.program.value(x)
        tight = (
            bound is not None and outcome == "local optimum" and value - bound <= 1e-5 * max(abs(value), 1)
        )
        return Update(x, bound, "optimal" if tight else outcome, status)
    return Update(x, None, outcome, status)


def _padded(program: Program) -> Program:
    """Add idle columns if redundant equations outnumber the variables, which Ipopt would refuse."""
    extra = int(np.sum(program.row_lower == program.row_upper)) - program.width
    if extra < 0:
        return program
    ones = np.ones(extra + 1)  # a square system would have its objective ignored
    return program.with_columns(-ones, ones)


def _dm(matrix: Any) -> Any:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.DM(pattern, matrix.data.tolist())


def _apply(affine: Affine, x: Any) -> Any:
    return casadi.densify(casadi.mtimes(_dm(affine.matrix), x)) + casadi.DM(affine.offset.tolist())


def _convex_problem(program: Program) -> dict[str, Any]:
    """With each cone as a last row that is a convex function. CasADi works out the derivatives."""
    x = casadi.SX.sym("x", program.width)
    sides: list[Any] = [
        casadi.vertsplit(_apply(side, x)) if len(side) else [] for side in vars(program.cones).values()
    ]
    cones = program.cones.as_convex_rows(sides, program.lower, program.upper)
    return {"x": x, "f": _apply(program.objective, x), "g": casadi.vertcat(_apply(program.rows, x), *cones)}


def _matrix(shape: tuple[int, int], parts: list[tuple[Array, Array, Array, Array, Any]]) -> Any:
    """A sparse matrix from parts (row, column, weight, k, vector), each adding weight * vector[k]."""
    keys = [column.astype(np.int64) * shape[0] + row for row, column, *_ in parts]
    places = np.unique(np.concatenate(keys))
    entries = casadi.MX.zeros(len(places))
    for key, (_, _, weight, k, vector) in zip(keys, parts, strict=True):
        gather = sparse.coo_array(
            (weight, (np.searchsorted(places, key), k)), shape=(len(places), vector.numel())
        )
        entries += casadi.mtimes(_dm(gather), vector)
    starts = np.searchsorted(places // max(shape[0], 1), np.arange(shape[1] + 1))
    return casadi.MX(casadi.Sparsity(*shape, starts.tolist(), (places % max(shape[0], 1)).tolist()), entries)


def _outer(first: Affine, second: Affine, used: Array) -> tuple[Array, Array, Array, Array]:
    """The upper triangle of first[k]ᵀ second[k] + second[k]ᵀ first[k], as (row, column, weight, k)."""
    a, b = first.matrix, second.matrix
    width = np.diff(b.indptr)
    counts = np.diff(a.indptr) * width * used
    k = np.repeat(np.arange(len(first)), counts)
    nth = np.arange(len(k)) - np.repeat(np.cumsum(counts) - counts, counts)
    in_a, in_b = a.indptr[k] + nth // width[k], b.indptr[k] + nth % width[k]
    i, j = a.indices[in_a], b.indices[in_b]
    return np.minimum(i, j), np.maximum(i, j), a.data[in_a] * b.data[in_b] * np.where(i == j, 2, 1), k


def _with_slopes(function: Array, v: Any) -> list[Any]:
    """g(v), g'(v) and g''(v), for terms sorted by their function."""
    columns: list[list[Any]] = [[casadi.MX(0, 1)] for _ in range(3)]
    for code in np.unique(function):
        part = v[int(np.searchsorted(function, code)) : int(np.searchsorted(function, code, "right"))]
        symbol = casadi.MX.sym("v", part.numel())
        orders = [Function(code).of(symbol, casadi)]
        for _ in range(2):
            orders.append(casadi.densify(casadi.gradient(casadi.sum1(orders[-1]), symbol)))
        for column, order in zip(columns, casadi.substitute(orders, [symbol], [part]), strict=True):
            column.append(order)
    return [casadi.vertcat(*column) for column in columns]


def functions(program: Program) -> tuple[dict[str, Any], dict[str, Any]]:
    """The problem and the derivative options for `casadi.nlpsol`. The program has no cones."""
    terms = program.terms[np.argsort(program.terms.function, kind="stable")]
    n, m, count = program.width, len(program.rows), len(terms)
    x, none = casadi.MX.sym("x", n), casadi.MX.sym("p", 0)
    sigma, multipliers = casadi.MX.sym("sigma"), casadi.MX.sym("multipliers", m)
    into = sparse.coo_array((np.ones(count), (terms.row, np.arange(count))), shape=(m, count))
    u = _apply(terms.left, x)
    g, slope, curve = _with_slopes(terms.function, _apply(terms.right, x))
    f, rows = _apply(program.objective, x), _apply(program.rows, x) + casadi.mtimes(_dm(into), u * g)

    a, left, right = (part.matrix.tocoo() for part in (program.rows, terms.left, terms.right))
    jacobian = _matrix(
        (m, n),
        [
            (a.row, a.col, a.data, np.zeros(a.nnz, dtype=int), casadi.MX(1)),
            (terms.row[left.row], left.col, left.data, left.row, g),
            (terms.row[right.row], right.col, right.data, right.row, u * slope),
        ],
    )
    weight = casadi.mtimes(_dm(into.T), multipliers)
    curved = ~np.isin(terms.function, (Function.IDENTITY, Function.ABS))
    hessian = _matrix(
        (n, n),
        [
            (*_outer(terms.left, terms.right, np.ones(count, dtype=bool)), weight * slope),
            (*_outer(terms.right, terms.right, curved), weight * u * curve / 2),
        ],
    )
    gradient = casadi.MX(casadi.DM(program.cost.tolist()))
    return {"x": x, "f": f, "g": rows}, {
        "grad_f": casadi.Function("nlp_grad_f", [x, none], [f, gradient]),
        "jac_g": casadi.Function("nlp_jac_g", [x, none], [rows, jacobian]),
        "hess_lag": casadi.Function("nlp_hess_l", [x, none, sigma, multipliers], [hessian]),
    }
