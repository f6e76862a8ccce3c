from libc.stdint cimport int8_t, int32_t, int64_t


cdef extern from "hlcore.h" nogil:
    ctypedef enum hl_outcome:
        HL_DONE
        HL_INTERRUPTED
        HL_OUT_OF_MEMORY

    ctypedef int hl_instruction_set
    ctypedef int hl_solver
    ctypedef int hl_move_kind
    ctypedef void *hl_routine

    ctypedef struct hl_instruction:
        pass

    ctypedef struct hl_dose:
        pass

    ctypedef struct hl_stop:
        pass

    ctypedef struct hl_watch:
        pass

    ctypedef struct hl_model:
        int is_hiv, has_irregular_input, has_start
        int n_states, n_parameters, n_columns, n_outputs, n_constants, n_registers
        int n_switches, n_conditions, n_routes, n_paces, n_arguments, n_hazards, n_watches
        const hl_watch *watches
        const int32_t *slot_start
        const int32_t *program_start
        const hl_instruction *code
        const double *constants
        const int32_t *link
        const double *bounds
        const int32_t *is_steady
        const double *negligible
        const int32_t *elimination
        const int32_t *is_forced
        int n_locals, n_directions, n_free
        const int32_t *parameter_of
        const int32_t *error_locals
        const int32_t *distribution
        const int32_t *adds_errors

    ctypedef struct hl_trial:
        const int64_t *first_stop
        const int64_t *first_observation
        const hl_stop *stops
        int64_t n_segments
        const double *segments
        const hl_dose *doses
        const int32_t *accumulates
        int64_t n_observations
        const int32_t *output
        const double *value
        const int8_t *censored
        const double *far_end

    ctypedef struct hl_settings:
        hl_instruction_set instruction_set
        hl_solver solver
        double rtol, atol, longest_step
        int64_t max_steps
        const hl_routine *routines
        int (*should_stop)(void *owner) noexcept nogil
        void *owner

    ctypedef struct hl_crew:
        pass

    ctypedef union hl_points:
        double *u
        double *locals
        double *loglik
        double *misfit
        double *gradient
        double *information
        double *hessian
        double *information_slope

    ctypedef struct hl_jobs:
        int64_t count
        const int32_t *subject
        const int32_t *replica
        const int32_t *class_of
        int with_derivatives
        hl_points points
        int32_t *status
        double *failure_time
        int64_t *steps
        double *class_weights
        int n_probes
        const double *probes
        double *probe_gradient
        const int64_t *first_row
        double *predictions
        double *states
        int rows_per_state
        double *records

    ctypedef struct hl_classes:
        int n_named, first, end
        const int32_t *share_of

    ctypedef struct hl_cost:
        int64_t rounds, solves, entries

    ctypedef struct hl_call:
        hl_model model
        hl_trial trial
        hl_settings settings
        hl_classes classes
        hl_crew *crew
        hl_cost cost

    ctypedef struct hl_locals_map:
        int k, q, r, n_locals
        int64_t n_groups, n_subjects, n_points, n_loadings
        const int32_t *local_of
        const double *design
        const double *offset
        const double *theta
        const double *loading
        const double *u

    ctypedef struct hl_state:
        int k, r, n_locals
        int64_t n_groups, n_subjects
        const int8_t *has_unit
        const double *loading
        hl_points points
        const double *curvature
        const double *correction
        double *damping

    ctypedef struct hl_arrow:
        int q
        int64_t begin, end
        const int32_t *local_of
        const double *design
        double *own_step
        double *response
        double *own_gain
        double *schur
        double *reduced_gradient

    ctypedef struct hl_trial_step:
        hl_points points
        double small_gain
        int common
        double *gain

    ctypedef struct hl_climb:
        double target, longest_step, noise
        int is_scored, iterations
        const int32_t *subject
        const int32_t *replica
        const int32_t *order
        int32_t *taken

    const double HL_ROUNDING

    ctypedef struct hl_normals:
        int k, r
        int64_t count, n_loadings, run
        double rounding
        const double *loading
        const double *information
        const double *gradient
        const double *u
        double *root
        double *spread
        double *log_det
        double *step

    ctypedef struct hl_chains:
        int r
        int64_t n_subjects, n_chains, n_loadings
        const int32_t *subject
        const double *loading
        const double *typical
        hl_points points
        int adapts
        double far_behind

    ctypedef struct hl_move:
        hl_move_kind kind
        const double *draws
        const double *slack
        const double *shape
        double *size

    ctypedef struct hl_cell:
        pass

    ctypedef struct hl_population:
        int k, q, r, p, n_locals, n_cells
        const int32_t *local_of
        const double *design
        const int32_t *random_locals
        const hl_cell *cells

    ctypedef struct hl_width:
        double *log_det
        double *pull
        double *trace_gradient

    ctypedef struct hl_peaks:
        const double *mode
        const double *gradient
        const double *covariance
        hl_width width
        const double *mean_gradient
        const double *gradient_by_u
        const double *mean_slope

    ctypedef struct hl_linearised:
        const double *loading
        const double *information
        const double *gradient
        double *fisher
        double *by_omega
        double revealed

    ctypedef struct hl_response:
        hl_population population
        int64_t n_subjects
        const int32_t *subject
        const double *loading
        const double *typical
        const double *information
        const double *gradient
        double *root
        double *spread
        double *covariance
        double *gain

    ctypedef struct hl_draws:
        int64_t count
        const double *u
        const double *gradient
        double *steadied
        double *scores

    ctypedef struct hl_tally:
        int64_t n_chains
        int n_variates
        const double *centre
        const double *u
        const double *gradient
        const double *curvature
        const double *scores
        const double *trusted
        double *variates
        double *sums
        double *products

    ctypedef struct hl_iteration:
        hl_population population
        hl_chains chains
        const double *loading
        const double *typical
        int roams, axis, walks
        const double *draws
        const double *slack
        double *walk_size
        double *axis_size
        double *langevin_size
        double *information
        double *gradient
        double learning_rate, wild
        const double *local_size
        const double *firmness
        double *scores
        double *trusted
        double *rough_loglik

    ctypedef struct hl_transport:
        int k, q, r, n_locals
        int64_t n_subjects, n_chains
        const int32_t *local_of
        const double *design
        const double *offset
        const double *information
        const double *pull
        const double *theta
        const double *loading
        const double *z
        const double *gradient
        double *locals
        double *u
        double *y
        double *root
        double *spread
        double *slope
        double *log_weight
        double *by_z
        double *by_theta
        double *by_loading

    const char *hl_status_members()
    const char *hl_watch_kind_members()
    const char *hl_instruction_set_members()
    const char *hl_solver_members()
    const char *hl_link_members()
    const char *hl_dose_setting_members()
    const char *hl_distribution_members()
    const char *hl_term_members()
    const char *hl_operation_members()
    const char *hl_slot_members()
    const char *hl_program_members()
    const char *hl_action_members()
    const char *hl_move_kind_members()

    int hl_lanes(hl_instruction_set instruction_set)
    hl_crew *hl_new_crew()
    void hl_free_crew(hl_crew *crew)
    int64_t hl_enlist(hl_crew *crew)
    int64_t hl_enlisted(hl_crew *crew)
    void hl_serve(hl_crew *crew, int64_t ticket)
    void hl_dismiss(hl_crew *crew)
    hl_outcome hl_run(hl_call *call, const hl_jobs *jobs)
    void hl_local_normals(const hl_normals *normals)
    void hl_place(const hl_transport *transport)
    hl_outcome hl_pull_back(const hl_transport *transport)
    void hl_form_locals(const hl_locals_map *map, double *locals)
    hl_outcome hl_eliminate(const hl_state *state, const hl_arrow *arrow)
    void hl_solve_definite(int64_t count, int size, double relative_ridge, const double *ridge,
                           double *matrices, double *sides, int8_t *definite)
    hl_outcome hl_judge_step(const hl_state *state, const hl_trial_step *step)
    void hl_raise_damping(int64_t count, const int8_t *chosen, double *damping)
    hl_outcome hl_find_modes(hl_call *call, const hl_state *state, const hl_climb *climb)
    hl_outcome hl_move_chains(hl_call *call, const hl_chains *chains, const hl_move *move)
    hl_outcome hl_respond(hl_crew *crew, const hl_response *response)
    hl_outcome hl_score_draws(hl_crew *crew, const hl_response *response, const hl_draws *draws)
    hl_outcome hl_tally_draws(hl_crew *crew, const hl_response *response, const hl_tally *tally)
    hl_outcome hl_linearised_width(hl_crew *crew, const hl_state *state, const double *shift,
                                   const hl_width *width)
    hl_outcome hl_score_peaks(hl_crew *crew, const hl_state *state, const hl_population *population,
                              const hl_peaks *peaks, double *scores)
    hl_outcome hl_linearise(const hl_population *population, int64_t n_subjects,
                            hl_linearised *sums)
    hl_outcome hl_carry_draws(hl_crew *crew, const hl_response *origin, const hl_response *to,
                              int64_t count, double *u)
    hl_outcome hl_iterate(hl_call *call, const hl_iteration *iteration)
