# The samplers' arithmetic for each subject. It is a part of _core.pyx.


cdef c.hl_chains chains_of(Reader reader, Call call, chains) except *:
    """C writes into the arrays of `chains`, which must be contiguous."""
    cdef c.hl_chains own
    cdef c.hl_model *model = &call.call.model
    target = chains.target
    own.n_subjects, own.n_chains, own.r = chains.u.shape
    own.n_loadings = own.n_chains if target.loading.ndim == 3 else 1
    own.subject = reader.read_ints(target.subjects, own.n_subjects)
    own.loading = reader.read(target.loading, own.n_loadings * model.n_free * own.r)
    own.typical = reader.read(target.typical, own.n_subjects * own.n_loadings * model.n_locals)
    memset(&own.points, 0, sizeof(c.hl_points))
    own.points.u, own.points.loglik = doubles(chains.u), doubles(chains.loglik)
    own.points.gradient = doubles(chains.gradient)
    own.points.information = doubles(chains.information)
    own.adapts, own.far_behind = chains.adapts, chains.far_behind
    return own


def move_chains(Call call, chains, int kind, draws, slack, shape, size):
    cdef Reader reader = Reader()
    cdef c.hl_chains own = chains_of(reader, call, chains)
    cdef Py_ssize_t jobs = own.n_subjects * own.n_chains
    cdef c.hl_move move
    move.kind, move.size = kind, doubles(size)
    move.draws, move.slack = reader.read(draws, jobs * own.r), reader.read(slack, jobs)
    move.shape = reader.read(shape, own.n_subjects * own.n_loadings * own.r * own.r)
    cdef c.hl_outcome outcome
    with nogil:
        outcome = c.hl_move_chains(&call.call, &own, &move)
    call.require_done(outcome)


def iterate(Call call, cohort, target, int axis, draws, slack, double learning_rate):
    """It takes the cohort's chains to `target`. With more than one move's draws, they roam."""
    cdef Reader reader = Reader()
    cdef c.hl_iteration it
    chains, problem = cohort.chains, target.problem
    it.population = population_of(reader, problem, cohort.variances)
    it.chains = chains_of(reader, call, chains)
    cdef Py_ssize_t n = it.chains.n_subjects, k = it.population.k, r = it.population.r
    it.loading = reader.read(target.loading, k * r)
    it.typical = reader.read(target.typical, n * it.population.n_locals)
    it.roams, it.axis, it.walks = len(draws) > 1, axis, len(draws) - 2
    it.draws = reader.read(draws, len(draws) * chains.u.size)
    it.slack = reader.read(slack, len(draws) * chains.loglik.size)
    it.walk_size, it.langevin_size = doubles(chains.walk_size), doubles(chains.langevin_size)
    it.axis_size = doubles(cohort.axis_sizes[axis])
    it.information, it.gradient = doubles(cohort.information), doubles(cohort.gradient)
    it.learning_rate, it.wild = learning_rate, problem.tuning.sampler.wild
    it.local_size, it.firmness = reader.read(problem.local_size, k), reader.read(cohort.firmness, k)
    it.scores, it.trusted = doubles(cohort.scores), doubles(cohort.trusted)
    it.rough_loglik = doubles(cohort.rough_logliks)
    cdef c.hl_outcome outcome
    with nogil:
        outcome = c.hl_iterate(&call.call, &it)
    call.require_done(outcome)


cdef class ResponseView(Reader):
    """hl_response, with the arrays that it writes."""
    cdef c.hl_response view
    cdef object root, spread
    cdef readonly object covariance, gain

    def __init__(self, Crew helpers, target, variances, information, gradient):
        cdef c.hl_response *view = &self.view
        view.population = population_of(self, target.problem, variances)
        cdef Py_ssize_t n = len(target.subjects), k = view.population.k, r = view.population.r
        view.n_subjects, view.subject = n, self.read_ints(target.subjects, n)
        view.loading = self.read(target.loading, k * r)
        view.typical = self.read(target.typical, n * view.population.n_locals)
        view.information = self.read(information, n * k * k)
        view.gradient = self.read(gradient, n * k)
        self.root, self.spread, self.covariance = np.empty((3, n, r, r))
        self.gain = np.empty((n, r, k))
        view.root, view.spread = doubles(self.root), doubles(self.spread)
        view.covariance, view.gain = doubles(self.covariance), doubles(self.gain)
        with nogil:
            require_memory(c.hl_respond(crew_of(helpers), view))

    def score(self, Crew helpers, u, gradient):
        cdef Reader reader = Reader()
        cdef c.hl_draws draws
        draws.count = u.shape[1]
        cdef Py_ssize_t rows = self.view.n_subjects * draws.count
        draws.u = reader.read(u, rows * self.view.population.r)
        draws.gradient = reader.read(gradient, rows * self.view.population.k)
        steadied = np.empty(gradient.shape)
        scores = np.empty((self.view.n_subjects, draws.count, self.view.population.p))
        draws.steadied, draws.scores = doubles(steadied), doubles(scores)
        with nogil:
            require_memory(c.hl_score_draws(crew_of(helpers), &self.view, &draws))
        return steadied, scores

    def carry(self, Crew helpers, ResponseView to, u):
        carried = np.array(u, float, order="C")
        cdef int64_t count = u.shape[1]
        cdef Py_ssize_t size = self.view.n_subjects * count * self.view.population.r
        cdef double *memory = Reader().read(carried, size)
        with nogil:
            require_memory(c.hl_carry_draws(crew_of(helpers), &self.view, &to.view, count, memory))
        return carried

    def tally(self, Crew helpers, cohort, curvature, centre, regression):
        """Adds the draws of the cohort's chains to the regression, and returns their variates."""
        cdef Reader reader = Reader()
        cdef c.hl_population *all = &self.view.population
        cdef c.hl_tally t
        t.n_chains, t.n_variates = regression.sums.shape[1], regression.products.shape[1]
        cdef Py_ssize_t n = self.view.n_subjects, jobs = n * t.n_chains
        t.centre, t.u = reader.read(centre, n * all.r), reader.read(cohort.chains.u, jobs * all.r)
        t.gradient = reader.read(cohort.chains.gradient, jobs * all.k)
        t.curvature = reader.read(curvature, jobs * all.k * all.k)
        t.scores = reader.read(cohort.scores, jobs * all.p)
        t.trusted = reader.read(cohort.trusted, jobs)
        variates = np.empty((n, t.n_chains, t.n_variates))
        t.variates = doubles(variates)
        t.sums, t.products = doubles(regression.sums), doubles(regression.products)
        with nogil:
            require_memory(c.hl_tally_draws(crew_of(helpers), &self.view, &t))
        return variates


cdef c.hl_transport transport_of(guide, placed) except *:
    cdef c.hl_transport transport
    transport.n_subjects, transport.n_chains, transport.n_locals = placed.locals.shape
    transport.k, transport.r = placed.loading.shape[1:]
    transport.q = len(guide.local_of)
    transport.local_of = ints(guide.local_of)
    transport.design, transport.offset = doubles(guide.design), doubles(guide.offset)
    transport.information, transport.pull = doubles(guide.information), doubles(guide.pull)
    transport.theta, transport.loading = doubles(placed.theta), doubles(placed.loading)
    transport.z, transport.locals = doubles(placed.z), doubles(placed.locals)
    transport.u, transport.y = doubles(placed.u), doubles(placed.y)
    transport.root, transport.spread = doubles(placed.root), doubles(placed.spread)
    transport.slope, transport.log_weight = doubles(placed.slope), doubles(placed.log_weight)
    transport.gradient = transport.by_z = transport.by_theta = transport.by_loading = NULL
    return transport


def place(guide, placed):
    cdef c.hl_transport transport = transport_of(guide, placed)
    with nogil:
        c.hl_place(&transport)


def pull_back(guide, placed, gradient, by_theta, by_loading, by_z):
    cdef c.hl_transport transport = transport_of(guide, placed)
    transport.gradient, transport.by_z = doubles(gradient), doubles(by_z)
    transport.by_theta, transport.by_loading = doubles(by_theta), doubles(by_loading)
    with nogil:
        require_memory(c.hl_pull_back(&transport))
