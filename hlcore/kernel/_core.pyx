# cython: language_level=3, auto_pickle=False
"""Thin wrappers around src_c/hlcore.h. The caller owns every array, and sizes it as that says."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int8_t, int32_t, int64_t
from libc.string cimport memset

import numpy as np

from hlcore.kernel cimport _header as c


cdef void *address(object array, Py_ssize_t item_size) except? NULL:
    """The memory of a contiguous array, which the caller keeps alive; NULL for None."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef void *memory = view.buf
    cdef bint matches = view.itemsize == item_size
    PyBuffer_Release(&view)
    if not matches:
        raise TypeError(f"The kernel expected items of {item_size} bytes, not {array.dtype}.")
    return memory


cdef double *doubles(object array) except? NULL:
    return <double *>address(array, sizeof(double))


cdef int32_t *ints(object array) except? NULL:
    return <int32_t *>address(array, sizeof(int32_t))


cdef int64_t *longs(object array) except? NULL:
    return <int64_t *>address(array, sizeof(int64_t))


cdef int8_t *flags(object array) except? NULL:
    return <int8_t *>address(array, sizeof(int8_t))


cdef int require_memory(c.hl_outcome outcome) except -1 nogil:
    if outcome == c.HL_OUT_OF_MEMORY:
        with gil:
            raise MemoryError("The kernel could not allocate its scratch memory.")
    return 0


ENUMERATIONS = {
    "status": c.hl_status_members(),
    "instruction_set": c.hl_instruction_set_members(),
    "solver": c.hl_solver_members(),
    "link": c.hl_link_members(),
    "dose_setting": c.hl_dose_setting_members(),
    "distribution": c.hl_distribution_members(),
    "term": c.hl_term_members(),
    "operation": c.hl_operation_members(),
    "slot": c.hl_slot_members(),
    "program": c.hl_program_members(),
    "watch_kind": c.hl_watch_kind_members(),
    "action": c.hl_action_members(),
    "move_kind": c.hl_move_kind_members(),
}


def lanes(int instruction_set):
    return c.hl_lanes(instruction_set)


cdef class Crew:
    cdef c.hl_crew *crew

    def __cinit__(self):
        self.crew = c.hl_new_crew()
        if self.crew == NULL:
            raise MemoryError

    def __dealloc__(self):
        c.hl_free_crew(self.crew)

    def __len__(self):
        return c.hl_enlisted(self.crew)

    def enlist(self):
        return c.hl_enlist(self.crew)

    def serve(self, int64_t ticket):
        with nogil:
            c.hl_serve(self.crew, ticket)

    def dismiss(self):
        c.hl_dismiss(self.crew)


cdef c.hl_crew *crew_of(Crew crew) noexcept nogil:
    return NULL if crew is None else crew.crew


cdef class Engine:
    """A compiled model and a schedule. It never changes, so threads can share it."""
    cdef c.hl_model model
    cdef c.hl_trial trial
    cdef object owners

    def __init__(self, tape, layout, schedule):
        self.owners = (tape, layout, schedule)
        self.model.is_hiv = tape.is_hiv
        self.model.has_irregular_input = tape.has_irregular_input
        self.model.n_states = len(tape.is_steady)
        self.model.n_parameters = len(tape.link)
        self.model.n_columns = tape.n_columns
        self.model.n_outputs = len(layout.error_locals)
        self.model.n_switches = tape.n_switches
        self.model.n_conditions = tape.n_conditions
        self.model.n_routes = tape.n_routes
        self.model.n_paces = tape.n_paces
        self.model.n_arguments = tape.n_predictions // len(layout.error_locals)
        self.model.n_hazards = tape.n_hazards
        self.model.n_watches = len(tape.watches)
        self.model.watches = <c.hl_watch *>address(tape.watches, sizeof(c.hl_watch))
        self.model.has_start = tape.has_start
        self.model.n_constants = len(tape.constants)
        self.model.n_registers = tape.n_registers
        self.model.slot_start = ints(tape.slot_start)
        self.model.program_start = ints(tape.program_start)
        self.model.code = <c.hl_instruction *>ints(tape.code)
        self.model.constants = doubles(tape.constants)
        self.model.link = ints(tape.link)
        self.model.bounds = doubles(tape.bounds)
        self.model.is_steady = ints(tape.is_steady)
        self.model.negligible = doubles(tape.negligible)
        self.model.elimination = ints(tape.elimination)
        self.model.is_forced = ints(tape.is_forced)
        self.model.n_locals = len(layout.parameter_of)
        self.model.n_directions = layout.n_directions
        self.model.n_free = layout.n_free
        self.model.parameter_of = ints(layout.parameter_of)
        self.model.error_locals = ints(layout.error_locals)
        self.model.distribution = ints(layout.distribution)
        self.model.adds_errors = ints(layout.adds_errors)
        self.trial.first_stop = longs(schedule.first_stop)
        self.trial.first_observation = longs(schedule.first_observation)
        self.trial.stops = <c.hl_stop *>address(schedule.stops, sizeof(c.hl_stop))
        self.trial.n_segments = schedule.segments.shape[1]
        self.trial.segments = doubles(schedule.segments)
        self.trial.doses = <c.hl_dose *>address(schedule.doses, sizeof(c.hl_dose))
        self.trial.accumulates = ints(schedule.accumulates)
        self.trial.n_observations = len(schedule.output)
        self.trial.output = ints(schedule.output)


cdef class Call:
    """hl_call. It also carries an exception from a poll, through the C code, back to the caller."""
    cdef c.hl_call call
    cdef object owners, poll, error

    def __init__(self, Engine engine, options, routines, measured, mixture, poll, Crew crew):
        self.owners, self.poll = (engine, routines, measured, mixture, crew), poll
        self.call.model, self.call.trial = engine.model, engine.trial
        self.call.crew = crew_of(crew)

        cdef c.hl_settings *settings = &self.call.settings
        (settings.instruction_set, settings.solver, settings.rtol, settings.atol,
         settings.longest_step, settings.max_steps) = options
        settings.routines = <c.hl_routine *>address(routines, sizeof(c.hl_routine))
        settings.should_stop = should_stop
        settings.owner = <void *>self

        if measured is not None:
            self.call.trial.value = doubles(measured.value)
            self.call.trial.censored = flags(measured.censored)
            self.call.trial.far_end = doubles(measured.far_end)

        cdef c.hl_classes *classes = &self.call.classes
        if mixture is not None:
            classes.n_named, classes.share_of = len(mixture.shares), ints(mixture.shares)
            classes.first, classes.end = mixture.summed.start, mixture.summed.stop

    @property
    def cost(self):
        return self.call.cost.rounds, self.call.cost.solves, self.call.cost.entries

    cdef void require_done(self, c.hl_outcome outcome) except *:
        error, self.error = self.error, None  # whose traceback would hold this in a cycle
        if outcome == c.HL_INTERRUPTED:
            raise error
        require_memory(outcome)


cdef int should_stop(void *owner) noexcept with gil:
    cdef Call call = <Call>owner
    try:
        PyErr_CheckSignals()
        call.poll()
    except BaseException as error:
        call.error = error
        return 1
    return 0


cdef void point_at_answers(c.hl_points *points, answers) except *:
    points.locals = doubles(answers.locals)
    points.loglik, points.misfit = doubles(answers.loglik), doubles(answers.misfit)
    points.gradient, points.information = doubles(answers.gradient), doubles(answers.information)
    points.hessian = doubles(answers.hessian)
    points.information_slope = doubles(answers.information_slope)


def run_jobs(Call call, batch):
    """Fill the outputs of `batch`."""
    cdef c.hl_jobs jobs
    jobs.count = len(batch.subject)
    jobs.subject = ints(batch.subject)
    jobs.replica = ints(batch.replica)
    jobs.class_of = ints(batch.class_of)
    jobs.with_derivatives = batch.with_derivatives
    jobs.points.u = NULL
    point_at_answers(&jobs.points, batch)
    jobs.status = ints(batch.status)
    jobs.failure_time = doubles(batch.failure_time)
    jobs.steps = longs(batch.steps)
    jobs.class_weights = doubles(batch.class_weights)
    jobs.n_probes = 0 if batch.probes is None else batch.probes.shape[1]
    jobs.probes = doubles(batch.probes)
    jobs.probe_gradient = doubles(batch.probe_gradient)
    jobs.first_row = longs(batch.first_row)
    jobs.predictions = doubles(batch.arguments)
    jobs.states = doubles(batch.states)
    jobs.records = doubles(batch.records)
    jobs.rows_per_state = batch.rows_per_state

    cdef c.hl_outcome outcome
    with nogil:
        outcome = c.hl_run(&call.call, &jobs)
    call.require_done(outcome)


include "_arithmetic.pxi"
include "_sampling.pxi"
