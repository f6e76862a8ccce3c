# The optimizers' arithmetic for each subject. It is a part of _core.pyx.


cdef class Reader:
    """Hands arrays to C, with their sizes checked, and keeps any copy alive."""
    cdef list kept

    def __cinit__(self):
        self.kept = []

    cdef object keep(self, object array, Py_ssize_t size, object kind):
        array = np.ascontiguousarray(array, kind)
        if array.size != size:
            raise ValueError(f"The kernel expected {size} numbers, not {array.size}.")
        self.kept.append(array)
        return array

    cdef double *read(self, object array, Py_ssize_t size) except? NULL:
        return NULL if array is None else doubles(self.keep(array, size, None))

    cdef int32_t *read_ints(self, object array, Py_ssize_t size) except? NULL:
        return ints(self.keep(array, size, np.int32))


cdef c.hl_population population_of(Reader reader, problem, variances) except *:
    cdef c.hl_population all
    all.k, all.q, all.r = problem.k, len(problem.local_of), problem.r
    all.p, all.n_cells = all.q + len(variances.rows), len(variances.cells)
    all.n_locals = problem.offset.shape[1]
    all.local_of = reader.read_ints(problem.local_of, all.q)
    all.design = reader.read(problem.design, problem.n * all.q)
    all.random_locals = reader.read_ints(problem.random_locals, all.r)
    all.cells = <c.hl_cell *>reader.read_ints(variances.cells, 3 * all.n_cells)
    return all


cdef class StateView(Reader):
    """hl_state, for a `State` of estimation/_state.py."""
    cdef c.hl_state view

    def __init__(self, state):
        cdef c.hl_state *view = &self.view
        view.n_groups, view.n_subjects, view.r = state.u.shape
        view.k = state.loading.shape[1]
        view.n_locals = 0 if state.locals is None else state.locals.shape[2]
        cdef Py_ssize_t jobs = view.n_groups * view.n_subjects, square = view.k * view.k
        self.kept.append(state.problem.has_unit)
        view.has_unit = flags(state.problem.has_unit)
        view.loading = self.read(state.loading, view.n_groups * view.k * view.r)
        view.points.u = self.read(state.u, jobs * view.r)
        view.points.locals = self.read(state.locals, jobs * view.n_locals)
        view.points.loglik = self.read(state.loglik, jobs)
        view.points.gradient = self.read(state.gradient, jobs * view.k)
        view.points.information = view.curvature = self.read(state.information, jobs * square)
        if state.exact:
            view.points.hessian = view.curvature = self.read(state.hessian, jobs * square)
        else:
            view.correction = self.read(state.correction, jobs * square)
        view.damping = self.read(state.damping, jobs)


def form_locals(local_of, design, offset, theta, loading, u):
    cdef Reader reader = Reader()
    cdef c.hl_locals_map m
    m.n_groups, m.q = theta.shape
    m.n_subjects, m.n_locals = offset.shape
    m.n_loadings, m.k, m.r = loading.shape
    m.n_points = u.shape[2] if u.ndim == 4 else 1
    m.local_of = ints(local_of)
    m.design = reader.read(design, m.n_subjects * m.q)
    m.offset, m.theta = reader.read(offset, offset.size), reader.read(theta, theta.size)
    m.loading = reader.read(loading, loading.size)
    m.u = reader.read(u, m.n_groups * m.n_subjects * m.n_points * m.r)
    locals = np.empty((m.n_groups, m.n_subjects, *u.shape[2:-1], m.n_locals))
    cdef double *memory = doubles(locals)
    with nogil:
        c.hl_form_locals(&m, memory)
    return locals


def eliminate(state, local_of, design, bint damped, int64_t begin, int64_t end, result):
    """Fill `result` for these subjects. Where it has no room for steps in u, u is held."""
    cdef StateView own = StateView(state)
    cdef c.hl_arrow arrow
    if not damped:
        own.view.damping = NULL
    own.view.r = result.own_step.shape[2]
    arrow.q, arrow.begin, arrow.end = len(local_of), begin, end
    arrow.local_of = ints(local_of)
    arrow.design = own.read(design, own.view.n_subjects * arrow.q)
    arrow.own_step = doubles(result.own_step)
    arrow.response = doubles(result.response)
    arrow.own_gain = doubles(result.own_gain)
    arrow.schur = doubles(result.schur)
    arrow.reduced_gradient = doubles(result.reduced_gradient)
    with nogil:
        require_memory(c.hl_eliminate(&own.view, &arrow))


def solve_definite(matrices, sides, double relative_ridge, ridge):
    """The solutions, and whether each matrix is positive definite with the ridges."""
    matrices, solutions, definite = matrices.copy(), sides.copy(), np.empty(len(sides), bool)
    c.hl_solve_definite(
        len(sides), sides.shape[1], relative_ridge, doubles(ridge), doubles(matrices),
        doubles(solutions), flags(definite),
    )
    return solutions, definite


def judge_step(state, trial, double small_gain, bint common, gain):
    """Adds each group's gain to `gain`, and returns the damping that the next step should have."""
    cdef StateView old = StateView(state), new = StateView(trial)
    cdef c.hl_trial_step step
    damping = state.damping.copy()
    old.view.damping = doubles(damping)
    step.points, step.small_gain, step.common = new.view.points, small_gain, common
    step.gain = doubles(gain)
    with nogil:
        require_memory(c.hl_judge_step(&old.view, &step))
    return damping


def raised_damping(damping, chosen):
    raised, chosen = damping.copy(), np.broadcast_to(chosen, damping.shape).copy()
    c.hl_raise_damping(raised.size, flags(chosen), doubles(raised))
    return raised


def climb(Call call, state, subjects, order, tuple settings):
    """It writes into the arrays of `state`, which must be contiguous."""
    cdef StateView own = StateView(state)
    own.view.points.u, own.view.damping = doubles(state.u), doubles(state.damping)
    point_at_answers(&own.view.points, state)
    if not state.exact:
        own.view.points.hessian = NULL
    if not (state.exact and state.with_slope):
        own.view.points.information_slope = NULL

    cdef c.hl_climb way
    way.is_scored, way.target, way.iterations, way.longest_step, way.noise = settings
    way.subject = own.read_ints(subjects, own.view.n_subjects)
    way.replica = own.read_ints(state.replica, own.view.n_groups)
    way.order, way.taken = own.read_ints(order, state.damping.size), ints(state.climbed)
    cdef c.hl_outcome outcome
    with nogil:
        outcome = c.hl_find_modes(&call.call, &own.view, &way)
    call.require_done(outcome)


def local_normals(information, loading, int64_t run, gradient, u, bint is_exact, result):
    cdef Reader reader = Reader()
    cdef c.hl_normals normals
    normals.n_loadings, normals.k, normals.r = loading.shape
    normals.count, normals.run = result.log_det.size, run
    normals.rounding = 0 if is_exact else c.HL_ROUNDING
    normals.loading = reader.read(loading, loading.size)
    normals.information = reader.read(information, normals.count * normals.k * normals.k)
    normals.gradient = reader.read(gradient, normals.count * normals.k)
    normals.u = reader.read(u, normals.count * normals.r)
    normals.root = doubles(result.root)
    normals.spread = doubles(result.spread)
    normals.log_det = doubles(result.log_det)
    normals.step = doubles(result.step)
    with nogil:
        c.hl_local_normals(&normals)


def linearised_width(Crew helpers, state, shift):
    cdef StateView own = StateView(state)
    cdef Py_ssize_t size = state.information.size * own.view.k
    own.view.points.information_slope = own.read(state.information_slope, size)
    cdef const double *moved = own.read(shift, state.gradient.size)
    log_det, trace_gradient = np.empty(shift.shape[:2]), np.empty(shift.shape)
    pull = np.empty((*shift.shape, own.view.r))
    cdef c.hl_width width = c.hl_width(doubles(log_det), doubles(pull), doubles(trace_gradient))
    with nogil:
        require_memory(c.hl_linearised_width(crew_of(helpers), &own.view, moved, &width))
    return log_det, pull, trace_gradient


def score_peaks(Crew helpers, state, variances, mode, gradient, covariance, width, integral):
    """`state` has exact Hessians, and `integral` is None where there is no grid."""
    cdef StateView own = StateView(state)
    cdef c.hl_population all = population_of(own, state.problem, variances)
    cdef Py_ssize_t jobs = own.view.n_groups * state.problem.n, k = all.k, r = all.r
    cdef c.hl_peaks peaks
    peaks.mode, peaks.gradient = own.read(mode, jobs * r), own.read(gradient, jobs * k)
    peaks.covariance = own.read(covariance, jobs * r * r)
    peaks.width.pull = own.read(width.pull, jobs * k * r)
    peaks.width.trace_gradient = own.read(width.trace_gradient, jobs * k)
    peaks.mean_gradient = peaks.gradient_by_u = peaks.mean_slope = NULL
    if integral is not None:
        peaks.mean_gradient = own.read(integral.gradient, jobs * k)
        peaks.gradient_by_u = own.read(integral.gradient_by_u, jobs * k * r)
        peaks.mean_slope = own.read(integral.h_moments[..., 0], jobs * r)
    scores = np.empty((own.view.n_groups, own.view.n_subjects, all.p))
    cdef double *memory = doubles(scores)
    with nogil:
        require_memory(c.hl_score_peaks(crew_of(helpers), &own.view, &all, &peaks, memory))
    return scores


def linearise(problem, variances, loading, information, gradient):
    cdef Reader reader = Reader()
    cdef c.hl_population all = population_of(reader, problem, variances)
    cdef Py_ssize_t n = problem.n
    cdef c.hl_linearised sums
    sums.loading = reader.read(loading, all.k * all.r)
    sums.information = reader.read(information, n * all.k * all.k)
    sums.gradient = reader.read(gradient, n * all.k)
    fisher, by_omega = np.empty((all.p, all.p)), np.empty((all.r, all.r))
    sums.fisher, sums.by_omega = doubles(fisher), doubles(by_omega)
    with nogil:
        require_memory(c.hl_linearise(&all, n, &sums))
    return fisher, by_omega, sums.revealed
