/* The kernel's interface: plain C11, no Python, no global state.
 *
 * The caller owns every array. A "job" is one subject at one set of parameter values; a subject's
 * "locals" are the few numbers through which all population and random effects reach it. The first
 * `n_directions` locals move the trajectory, the next ones up to `n_free` move the residual error
 * alone, and the rest are not differentiated. Matrices are row-major.
 */
#ifndef HLCORE_H
#define HLCORE_H

#include <stdint.h>

#define HL_MAX_STATES 64

/* An enumeration, and a function that spells out its members, so that Python keeps no copy. */
#define HL_ENUM(type, ...)                                                                         \
    typedef enum { __VA_ARGS__ } type;                                                             \
    static inline const char *type##_members(void) { return #__VA_ARGS__; }

/* How one job ended. */
HL_ENUM(hl_status,
    HL_OK,
    HL_NO_EQUILIBRIUM,
    HL_BAD_PARAMETER,
    HL_BAD_INITIAL_STATE,
    HL_STEP_UNDERFLOW,
    HL_TOO_MANY_STEPS,
    HL_UNDEFINED_PREDICTION,
    HL_ZERO_VARIANCE,
    HL_OVERFLOW,
    HL_BAD_START,
    HL_DOSE_BEFORE_START,
    HL_NEGATIVE_LAG,
    HL_NEGATIVE_FRACTION,
    HL_BAD_INFUSION,
    HL_NO_STEADY_STATE,
    HL_CHATTER,
    HL_BAD_PROBABILITY,
    HL_BAD_MEAN,
    HL_BAD_CUTS,
    HL_BAD_HAZARD,
    HL_IMPOSSIBLE_VALUE)

/* How a whole call ended. After anything but HL_DONE the outputs are incomplete. */
typedef enum { HL_DONE, HL_INTERRUPTED, HL_OUT_OF_MEMORY } hl_outcome;

HL_ENUM(hl_instruction_set, HL_BASELINE, HL_AVX2, HL_AVX512, HL_N_INSTRUCTION_SETS)
HL_ENUM(hl_solver, HL_AUTO, HL_ROSENBROCK, HL_RK45, HL_BDF, HL_VERNER)
HL_ENUM(hl_link, HL_LINK_LOG, HL_LINK_LOGIT, HL_LINK_IDENTITY, HL_LINK_PROBIT)
HL_ENUM(hl_dose_setting, HL_LAG, HL_FRACTION, HL_RATE, HL_DURATION, HL_N_DOSE_SETTINGS)

/* Beside each stand its arguments, which the model's programs work out. The first is `predict`. */
HL_ENUM(hl_distribution,
    HL_NORMAL,            /* the mean */
    HL_STUDENT,           /* the centre */
    HL_BINOMIAL,          /* the probability, its complement, and the trials */
    HL_POISSON,           /* the mean */
    HL_NEGATIVE_BINOMIAL, /* the mean */
    HL_ORDINAL,           /* the shift, and then the cuts, which end with infinite ones */
    HL_EVENT,             /* the hazard, and its integral, which `exposure.h` splits in two */
    HL_REPEATED_EVENT)

/* What a distribution may have beside its arguments. A local holds the log of each. */
HL_ENUM(hl_term, HL_SIGMA, HL_PROPORTIONAL, HL_DF, HL_DISPERSION, HL_MISSED, HL_N_TERMS)

HL_ENUM(hl_operation,
    HL_OP_COPY,
    HL_OP_ADD,
    HL_OP_SUBTRACT,
    HL_OP_MULTIPLY,
    HL_OP_DIVIDE,
    HL_OP_NEGATE,
    HL_OP_MULTIPLY_ADD,
    HL_OP_MULTIPLY_SUBTRACT,
    HL_OP_SUBTRACT_PRODUCT,
    HL_OP_POWER,
    HL_OP_EXP,
    HL_OP_LOG,
    HL_OP_LOG10,
    HL_OP_SQRT,
    HL_OP_SIN,
    HL_OP_COS,
    HL_OP_TANH,
    HL_OP_NORMCDF,
    HL_OP_LESS,
    HL_OP_LESS_EQUAL,
    HL_OP_EQUAL,
    HL_OP_SELECT,
    HL_OP_FINITE)

/* The named runs of registers through which the solvers and a model's programs talk. */
HL_ENUM(hl_slot,
    /* Written by the solvers. */
    HL_TIME,
    HL_STATE,
    HL_SENSITIVITY, /* one row for each direction */
    HL_CHAIN,       /* the derivative of each direction's parameter by its local */
    HL_PHASE,       /* the start of the present piece, which decides every switch in time */
    HL_MODE,        /* 1 where a condition's gap counts as negative: held between two crossings */
    HL_PARAMETER,
    HL_COLUMN,
    HL_TIME_SHIFT, /* the direction in which HL_CURVATURE is taken */
    HL_STATE_SHIFT,
    HL_FACTORS, /* of shift * I - HL_JACOBIAN */
    /* Written by the programs. A `_BY_PARAMETER` run has one row for each parameter. */
    HL_TIME_TERM,
    HL_SLOPE,
    HL_SENSITIVITY_SLOPE,
    HL_SLOPE_BY_TIME,
    HL_JACOBIAN,
    HL_SLOPE_BY_PARAMETER,
    HL_JACOBIAN_CHANGE,
    HL_SLOPE_BY_PARAMETER_CHANGE,
    HL_INITIAL,
    HL_INITIAL_BY_PARAMETER,
    HL_PREDICTION,
    HL_PREDICTION_BY_STATE, /* one row for each state */
    HL_PREDICTION_BY_PARAMETER,
    HL_SWITCH,
    HL_SWITCH_BY_PARAMETER,
    HL_PACE, /* how fast the arguments of functions of time move */
    HL_START,
    HL_START_BY_PARAMETER,
    HL_DOSING, /* each route's settings */
    HL_DOSING_BY_PARAMETER,
    HL_TRUTH, /* each condition as it is written ... */
    HL_GAP,   /* ... and its left side minus its right */
    HL_GAP_BY_TIME,
    HL_GAP_BY_STATE, /* one row for each state */
    HL_GAP_BY_PARAMETER,
    HL_CURVE, /* each one that is watched */
    HL_CURVE_BY_TIME,
    HL_CURVE_BY_STATE, /* one row for each state */
    HL_CONSTANT,
    HL_N_SLOTS)

HL_ENUM(hl_program,
    HL_SETUP,      /* all that is constant between two events, initial values included */
    HL_TIME_TERMS, /* the costly functions of time alone, which the next three expect */
    HL_SLOPES,
    HL_TANGENTS,   /* the slopes, and their derivatives by states and parameters */
    HL_VARIATIONS, /* the slopes of states and sensitivities in one pass; machine code only */
    HL_DRIFT,      /* the slopes' derivative by time */
    HL_CURVATURE,  /* how the tangents change along a shift of time and state */
    HL_PREDICT,
    HL_OBSERVE, /* the predictions, and their derivatives by states and parameters */
    HL_DOSE,
    HL_CONDITIONS,
    HL_WATCHING,
    /* These take any row of the solution for HL_STATE, and touch only a matrix's nonzero entries.
     */
    HL_PRODUCT, /* HL_SLOPE = HL_JACOBIAN * HL_STATE */
    HL_STAGE,   /* HL_SLOPE += HL_JACOBIAN * HL_STATE + HL_JACOBIAN_CHANGE * HL_STATE_SHIFT */
    HL_SOLVE,   /* HL_SLOPE = HL_STATE, divided by the matrix of HL_FACTORS */
    HL_N_PROGRAMS)

typedef struct {
    int32_t operation, result, a, b, c;
} hl_instruction;

/* A program as machine code. It runs for `count` consecutive rows, at least one, which stand for
 * HL_STATE, HL_STATE_SHIFT and HL_SLOPE, and whose next ones stand for HL_SENSITIVITY and its
 * slopes. HL_VARIATIONS runs once, and ends after `count` rows. `functions` are the elementary ones, by hl_operation. */
typedef void (*hl_routine)(void *registers, const void *functions, const void *states,
                           const void *shifts, void *slopes, int64_t count);

HL_ENUM(hl_watch_kind, HL_VALUE, HL_PEAK, HL_CROSSING)

/* What is recorded of a curve, between two times. A stop that observes must stand at each. */
typedef struct {
    double first, last;
    int64_t kind;
} hl_watch;

typedef struct {
    int is_hiv;
    int has_irregular_input; /* a function of time in the slopes could hide a pulse */
    int has_start;           /* or else each subject starts at its first stop */
    int n_states, n_parameters, n_columns, n_outputs, n_constants, n_registers;
    int n_switches;   /* comparisons that flip at a time known in advance */
    int n_conditions; /* the others, whose crossings are located */
    int n_routes, n_paces;
    int n_arguments; /* the most that any output has */
    int n_hazards;   /* the last states, which integrate the hazards and which no reset touches */
    int n_watches;
    const hl_watch *watches;
    const int32_t *slot_start;    /* [HL_N_SLOTS] */
    const int32_t *program_start; /* [HL_N_PROGRAMS + 1], into `code` */
    const hl_instruction *code;
    const double *constants;
    const int32_t *link;        /* [n_parameters] */
    const double *bounds;       /* [n_parameters][2], for a logit or a probit */
    const int32_t *is_steady;   /* [n_states]: its initial value is a guess at a steady state */
    const double *negligible;   /* [2][n_states]: the share of its peak below which it is noise, in
                                   a prediction and in a likelihood */
    const int32_t *elimination; /* for each pivot: itself, two counts, its rows and its columns */
    const int32_t *is_forced;   /* [n_parameters][n_states]: HL_SLOPE_BY_PARAMETER is not 0 */

    int n_locals, n_directions, n_free;
    const int32_t *parameter_of; /* [n_locals], or -1 for the log of an error term */
    const int32_t *error_locals; /* [n_outputs][HL_N_TERMS], or -1 where absent */
    const int32_t *distribution; /* [n_outputs] */
    const int32_t *adds_errors;  /* [n_outputs]: the two terms add as SDs, and not as variances */
} hl_model;

#define HL_MODELLED_RATE (-1)
#define HL_MODELLED_DURATION (-2)

/* What one route makes of a dose. A dose that is split among routes has one for each. */
typedef struct {
    double amount;
    double rate;     /* 0 for a bolus, or one of the two codes above */
    double interval; /* of a steady state, or 0 for a constant infusion */
    double duration; /* where that was given in place of the rate, or else 0 */
    int32_t state;
    int32_t route; /* or -1 for no lag and the whole amount */
} hl_dose;

HL_ENUM(hl_action, HL_GIVE, HL_REPLACE_BY_STEADY_STATE, HL_ADD_STEADY_STATE, HL_EMPTY)

/* At a stop the solver advances, resets, changes segment, acts on the doses, then observes. */
typedef struct {
    double time;
    int32_t reset_segment; /* the segment that initial conditions see, or -1 for no reset */
    int32_t segment;
    int32_t action, first_dose, n_doses;
    int32_t lag_segment; /* as in NONMEM, an additional dose keeps the lag of its own row */
    int32_t n_observations;
    int32_t opens_window; /* the output whose next event lies after this stop, or -1 */
} hl_stop;

typedef struct {
    const int64_t *first_stop;        /* [n_subjects + 1] */
    const int64_t *first_observation; /* [n_subjects + 1] */
    const hl_stop *stops;
    int64_t n_segments;
    const double *segments; /* [classes][n_segments]: the locals' weights, then the columns */
    const hl_dose *doses;
    const int32_t *accumulates; /* [n_states]: it has no part in a steady state; NULL with none */
    int64_t n_observations;
    const int32_t *output;  /* [n_observations] */
    const double *value;    /* [n_replicas][n_observations], transformed */
    const int8_t *censored; /* the same shape; 1: the value is an upper bound, -1: a lower one */
    const double *far_end;  /* the same shape: a censored interval's other end, or NaN; or NULL */
} hl_trial;

typedef struct {
    hl_instruction_set instruction_set;
    hl_solver solver;
    double rtol, atol;
    double longest_step;             /* or 0 to leave it to the kernel */
    int64_t max_steps;               /* between two stops */
    const hl_routine *routines;      /* [HL_N_PROGRAMS]; NULL for one that is interpreted */
    int (*should_stop)(void *owner); /* polled during long work */
    void *owner;
} hl_settings;

#define HL_POINT_ARRAYS 8
#define HL_FIRST_ANSWER 2

/* Where some jobs stand, and their scores there, with a row for each. Unused ones may be NULL. */
typedef union {
    struct {
        double *u;      /* [r]: the random effects, for those who move them */
        double *locals; /* [n_locals] */
        double *loglik;
        double *misfit;            /* the sum of z * z - 1 over the standardised residuals */
        double *gradient;          /* [k] */
        double *information;       /* [k][k]: Gauss-Newton */
        double *hessian;           /* [k][k]: minus the second derivatives */
        double *information_slope; /* [k][k][k], the first index being the direction */
    };
    double *arrays[HL_POINT_ARRAYS];
} hl_points;

/* Each output may be NULL, and the kernel does no more than the others need. Failed jobs get NaN
 * beside their status, but keep the predictions and states from before the failure.
 * Here k is `n_free` and m is `n_directions` with derivatives, else 0. */
typedef struct {
    int64_t count;
    const int32_t *subject, *replica;
    const int32_t *class_of; /* or NULL. A log-likelihood sums over the classes instead. */
    int with_derivatives;
    hl_points points;

    int32_t *status;
    double *failure_time;
    int64_t *steps;
    double *class_weights; /* [jobs][the classes that are summed] */

    int n_probes;
    const double *probes;   /* [jobs][n_probes][k]: shifts of the locals */
    double *probe_gradient; /* the same shape, solved on the unshifted job's steps */

    const int64_t *first_row; /* [jobs], into the two below */
    double *predictions;      /* [rows][n_arguments][1 + m], or without m beside the states */
    double *states;           /* [rows / rows_per_state][1 + m][n_states] */
    int rows_per_state;       /* which divides each stop's number of observations */

    double *records; /* [jobs][n_watches][2]: see watch.h. A failed job keeps what it has. */
} hl_jobs;

/* How many jobs are solved at once, or 0 if this machine lacks the instruction set. */
int hl_lanes(hl_instruction_set instruction_set);

/* The helpers of one calling thread: see crew.h. For each, the caller takes a ticket by hl_enlist
 * and has a thread call hl_serve. That returns after a short idle spell, or on hl_dismiss. */
typedef struct hl_crew hl_crew;

hl_crew *hl_new_crew(void);
void hl_free_crew(hl_crew *crew);
int64_t hl_enlist(hl_crew *crew);
int64_t hl_enlisted(hl_crew *crew);
void hl_serve(hl_crew *crew, int64_t ticket);
void hl_dismiss(hl_crew *crew);

/* Hidden classes. After the named ones comes that of the subjects in none. */
typedef struct {
    int n_named;             /* or 0 */
    const int32_t *share_of; /* [n_named]: the local that holds each one's share */
    int first, end;          /* those that a likelihood sums over */
} hl_classes;

/* Counted, and not timed, so that it repeats. */
typedef struct {
    int64_t rounds;  /* of solves that had to follow one another */
    int64_t solves;  /* of one job, with or without its sensitivities */
    int64_t entries; /* of states over steps, and of predictions, in the solves that were scored */
} hl_cost;

/* All that solving needs. Wherever a crew is taken, it may be NULL, and which of its threads takes
 * a job changes no bit of the answer. */
typedef struct {
    hl_model model;
    hl_trial trial;
    hl_settings settings;
    hl_classes classes;
    hl_crew *crew;
    hl_cost cost; /* which each call adds to */
} hl_call;

hl_outcome hl_run(hl_call *call, const hl_jobs *jobs);

/* A job's locals are offset + design * theta + loading * u, where each of the q coefficients in
 * theta moves a single local and u is N(0, I). */
typedef struct {
    int k, q, r, n_locals;
    int64_t n_groups, n_subjects, n_points;
    int64_t n_loadings;      /* one for each group, or one for all */
    const int32_t *local_of; /* [q] */
    const double *design;    /* [n_subjects][q] */
    const double *offset;    /* [n_subjects][n_locals] */
    const double *theta;     /* [n_groups][q] */
    const double *loading;   /* [n_loadings][k][r] */
    const double *u;         /* [n_groups][n_subjects][n_points][r] */
} hl_locals_map;

void hl_form_locals(const hl_locals_map *map, double *locals);

/* Where a search stands. The jobs are every subject of every group, by group. */
typedef struct {
    int k, r, n_locals;
    int64_t n_groups, n_subjects;
    const int8_t *has_unit; /* [k]: a change of 1 in the local is a large one */
    const double *loading;  /* [groups][k][r] */
    hl_points points;
    const double *curvature;  /* [jobs][k][k]: the information or the Hessian of those */
    const double *correction; /* the same shape, and added to that; or NULL */
    double *damping;          /* [jobs]: see damping.h; or NULL */
} hl_state;

/* A state's Newton system, which has the shape of an arrow. */
typedef struct {
    int q;
    int64_t begin, end;      /* the subjects that are taken, in each group */
    const int32_t *local_of; /* [q] */
    const double *design;    /* [n_subjects][q] */

    double *own_step;         /* [jobs][r]: the step in u while theta stands still */
    double *response;         /* [jobs][r][q]: minus the change in that step per unit theta */
    double *own_gain;         /* [jobs]: gradient times own step; NaN unless definite */
    double *schur;            /* [groups][q][q] */
    double *reduced_gradient; /* [groups][q] */
} hl_arrow;

hl_outcome hl_eliminate(const hl_state *state, const hl_arrow *arrow);

/* Solves each of `count` symmetric systems in place, with its diagonal raised by `relative_ridge`
 * of its size and by `ridge`. One that is not positive definite gets 0. The matrices are lost. */
void hl_solve_definite(int64_t count, int size, double relative_ridge, const double *ridge,
                       double *matrices, double *sides, int8_t *definite);

/* A step of theta and every u together. */
typedef struct {
    hl_points points;  /* where it ends */
    double small_gain; /* below which the gradients measure a gain better than two noisy values */
    int common;        /* the subjects of a group share one damping */
    double *gain;      /* [groups]: that of the priors, to which the subjects' is added */
} hl_trial_step;

/* Also adapts the state's damping. */
hl_outcome hl_judge_step(const hl_state *state, const hl_trial_step *step);

void hl_raise_damping(int64_t count, const int8_t *chosen, double *damping);

/* Of each of a state's jobs to its mode. */
typedef struct {
    int is_scored;       /* else the state's answers are still to be found, at its locals */
    double target;       /* the decrement below which a job has arrived */
    int iterations;
    double longest_step;    /* in a local that has a unit */
    double noise;           /* of a log-likelihood, from the integrator */
    const int32_t *subject; /* [n_subjects]: in the trial */
    const int32_t *replica; /* [groups] */
    const int32_t *order;   /* [jobs]: slow ones should start first, so that none ends alone */
    int32_t *taken;         /* [jobs]: the iterations */
} hl_climb;

/* Moves the state's points, keeps those of their answers current that are not NULL, and adapts the
 * damping. A job with no finite log-likelihood stays where it is. */
hl_outcome hl_find_modes(hl_call *call, const hl_state *state, const hl_climb *climb);

#define HL_ROUNDING 1e-13 /* of a precision's trace, which keeps it definite in floating point */

/* The normal around each of some points u, whose precision is C = I + A' K A. */
typedef struct {
    int k, r;
    int64_t count, n_loadings;
    int64_t run;               /* runs of so many points take the loadings in turn */
    double rounding;           /* HL_ROUNDING, or 0: the share of C's trace added to its diagonal */
    const double *loading;     /* [n_loadings][k][r]: A */
    const double *information; /* [count][k][k]: K */
    const double *gradient;    /* [count][k]: g; or NULL, where no step is wanted */
    const double *u;           /* [count][r] */

    double *root;    /* [count][r][r]: lower triangular, with root root' = C */
    double *spread;  /* [count][r][r]: the transpose of its inverse */
    double *log_det; /* [count]: of the root; not finite unless C is positive definite */
    double *step;    /* [count][r]: the solution of C step = A' g - u */
} hl_normals;

void hl_local_normals(const hl_normals *normals);

/* Markov chains of the random effects. The jobs are every chain of every subject, by subject. */
typedef struct {
    int r;
    int64_t n_subjects, n_chains;
    int64_t n_loadings;     /* one for each chain, or one for all */
    const int32_t *subject; /* [n_subjects]: in the trial */
    const double *loading;  /* [n_loadings][k][r] */
    const double *typical;  /* [n_subjects][n_loadings][n_locals]: the locals where u is 0 */
    hl_points points;       /* u, loglik, gradient and information */
    int adapts;             /* the moves' sizes do, so that the draws are not yet exact */
    double far_behind;      /* in h: no chain in equilibrium falls this far below another */
} hl_chains;

/* A move to a peak is taken only if it gains `far_behind`, and has no slack. It and Langevin's keep
 * the gradient and the information current. */
HL_ENUM(hl_move_kind, HL_TO_GIVEN, HL_FROM_POPULATION, HL_WALK, HL_WALK_ONE_WAY, HL_TO_PEAK, HL_LANGEVIN)

/* A step of Metropolis and Hastings for every chain. */
typedef struct {
    hl_move_kind kind;
    const double *draws; /* [jobs][r]: standard normal, or the u of a move to somewhere */
    const double *slack; /* [jobs]: standard exponential, plus the Hastings term of a given u */
    const double *shape; /* [n_subjects][n_loadings][r][r]: a walk's spread, or for one way its root */
    int axis;            /* that way */
    double *size;        /* [n_subjects]: of a walk or of Langevin's move */
} hl_move;

hl_outcome hl_move_chains(hl_call *call, const hl_chains *chains, const hl_move *move);

/* A cell of the random effects' Cholesky factor L, and the entry of psi after theta that fills it. */
typedef struct {
    int32_t row, column, entry;
} hl_cell;

/* How the p numbers of psi, which are theta and then the entries of L, reach the subjects. */
typedef struct {
    int k, q, r, p, n_locals, n_cells;
    const int32_t *local_of;      /* [q] */
    const double *design;         /* [the trial's subjects][q] */
    const int32_t *random_locals; /* [r]: the local that each row of L moves */
    const hl_cell *cells;
} hl_population;

/* The width of each job's peak, with M as in estimation/marginal/_width.py. */
typedef struct {
    double *log_det;        /* of C */
    double *pull;           /* [k][r]: K A M */
    double *trace_gradient; /* [k]: trace(A M A' dK/dx), for each local */
} hl_width;

/* FOCEI's, where the locals are `shift` [jobs][k] beyond those of the state. */
hl_outcome hl_linearised_width(hl_crew *crew, const hl_state *state, const double *shift,
                               const hl_width *width);

/* Each job's peak. */
typedef struct {
    const double *mode;       /* [r] */
    const double *gradient;   /* [k]: of the log-likelihood, there */
    const double *covariance; /* [r][r]: the inverse of C, by the Hessian */
    hl_width width;

    /* Means over a grid's points, or NULL where the mode is the only one. */
    const double *mean_gradient; /* [k] */
    const double *gradient_by_u; /* [k][r]: of its outer product with u */
    const double *mean_slope;    /* [r]: of the gradient of h by u */
} hl_peaks;

/* The gradient of each job's marginal log-likelihood by psi, as [jobs][p]. */
hl_outcome hl_score_peaks(hl_crew *crew, const hl_state *state, const hl_population *population,
                          const hl_peaks *peaks, double *scores);

/* Sums over all the subjects, in the model that is linearised with each one's K and g. */
typedef struct {
    const double *loading;     /* [k][r] */
    const double *information; /* [subjects][k][k] */
    const double *gradient;    /* [subjects][k] */

    double *fisher;   /* [p][p]: the information on psi */
    double *by_omega; /* [r][r]: twice the gradient of -loglik by the covariance L L' */
    double revealed;  /* how many of the random effects the data determine */
} hl_linearised;

hl_outcome hl_linearise(const hl_population *population, int64_t n_subjects, hl_linearised *sums);

/* How each subject's u responds to psi: see response.c. */
typedef struct {
    hl_population population;
    int64_t n_subjects;
    const int32_t *subject;    /* [n_subjects]: in the trial */
    const double *loading;     /* [k][r]: A */
    const double *typical;     /* [n_subjects][n_locals]: the locals where u is 0 */
    const double *information; /* [n_subjects][k][k]: K0 */
    const double *gradient;    /* [n_subjects][k]: g0 */

    /* Written by hl_respond. */
    double *root, *spread; /* [n_subjects][r][r], as in hl_normals */
    double *covariance;    /* the same shape: S */
    double *gain;          /* [n_subjects][r][k]: S A' K0 */
} hl_response;

/* So many draws of each subject of a response, with a row for each. */
typedef struct {
    int64_t count;
    const double *u, *gradient; /* [r] and [k] */
    double *steadied, *scores;  /* [k] and [p], which are written */
} hl_draws;

hl_outcome hl_respond(hl_crew *crew, const hl_response *response);
hl_outcome hl_score_draws(hl_crew *crew, const hl_response *response, const hl_draws *draws);

/* In place, `count` draws of each subject go from one response's psi to another's. */
hl_outcome hl_carry_draws(hl_crew *crew, const hl_response *from, const hl_response *to,
                          int64_t count, double *u);

/* One iteration of SAEM's chains, which all have one loading: see cohort.c. */
typedef struct {
    hl_population population;
    hl_chains chains;                /* at the psi that they have had */
    const double *loading, *typical; /* the same as theirs, at the psi that they go to */
    int roams;                       /* else psi stays, and there is only Langevin's move */
    int axis;                        /* of a walk one way, or -1 for a draw from the population */
    int walks;
    const double *draws, *slack;                    /* as in hl_move, for one move after another */
    double *walk_size, *axis_size, *langevin_size; /* [n_subjects] */

    double *information, *gradient; /* the running means K0 and g0 */
    double learning_rate;           /* or 0 to hold them */
    const double *local_size;       /* [k]: a large change */
    const double *firmness;         /* [k]: the least K0 that a response takes for each local */
    double wild; /* a score's square over its usual size, beyond which it is cut back */

    double *scores;       /* [jobs][p], so cut back */
    double *trusted;      /* [jobs]: the share that is left */
    double *rough_loglik; /* [n_subjects] */
} hl_iteration;

hl_outcome hl_iterate(hl_call *call, const hl_iteration *iteration);

/* The chains' present draws, and the sums that they are added to. A draw's row is its variates, its
 * scores, and then the lower triangle of its information: see tally.c. */
typedef struct {
    int64_t n_chains;
    int n_variates;                 /* r (r + 3) / 2, or 0 */
    const double *centre;           /* [n_subjects][r]: of the variates */
    const double *u, *gradient;     /* [jobs][r] and [jobs][k] */
    const double *curvature;        /* [jobs][k][k]: minus the Hessian of l, or a stand-in */
    const double *scores, *trusted; /* as in hl_iteration */

    double *variates; /* [jobs][n_variates] */
    double *sums;     /* [jobs][row] */
    double *products; /* [n_subjects][n_variates][row]: of the variates with the rows */
} hl_tally;

hl_outcome hl_tally_draws(hl_crew *crew, const hl_response *response, const hl_tally *tally);

/* Several chains of a posterior. The jobs are every chain of every subject, by subject. */
typedef struct {
    int k, q, r, n_locals;
    int64_t n_subjects, n_chains;
    const int32_t *local_of;   /* [q] */
    const double *design;      /* [n_subjects][q] */
    const double *offset;      /* [n_subjects][n_locals] */
    const double *information; /* [n_subjects][k][k]: K */
    const double *pull;        /* [n_subjects][k]: h */
    const double *theta;       /* [n_chains][q] */
    const double *loading;     /* [n_chains][k][r]: A */
    const double *z;           /* [n_chains][n_subjects][r] */

    /* Written by hl_place. */
    double *locals;        /* [jobs][n_locals] */
    double *u, *y;         /* [jobs][r] */
    double *root, *spread; /* [jobs][r][r]: R and S */
    double *slope;         /* [jobs][k]: h - K t */
    double *log_weight;    /* [jobs]: the log density of z, but for the likelihood */

    /* For hl_pull_back, which adds to the last two. */
    const double *gradient; /* [jobs][k]: of the log-likelihood */
    double *by_z, *by_theta, *by_loading;
} hl_transport;

void hl_place(const hl_transport *transport);
hl_outcome hl_pull_back(const hl_transport *transport);

#endif
