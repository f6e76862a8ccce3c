/* Runs jobs on one thread, a block at a time. The including file defines LANES and RUN_JOBS. */
#ifndef HL_JOBS_H
#define HL_JOBS_H

#include "hessian.h"

/* In the second attempt of HL_AUTO, errors this far below the largest state go uncontrolled. That
 * rescues a state which is nothing but rounding noise, and so has no relative accuracy. */
#define FALLBACK_LENIENCY 1e-8

/* Returns the lanes that hold a job. The others repeat the last job's inputs, and stay idle. */
static mask load_jobs(block *b, int64_t first, int64_t end)
{
    const int n_locals = b->model->n_locals;
    const int64_t class_size = b->trial->n_segments * (n_locals + b->model->n_columns);
    mask filled = no_lanes();
    EACH_LANE(l) {
        int64_t job = b->job[l] = first + l < end ? first + l : end - 1;
        LANE(filled, l) = first + l < end ? YES : 0;
        b->first_observation[l] = b->trial->first_observation[b->jobs->subject[job]];
        b->n_observations[l] = observations_of(b->trial, b->jobs->subject[job]);
        b->segments[l] = b->trial->segments;
        if (b->jobs->class_of) b->segments[l] += b->jobs->class_of[job] * class_size;
        for (int j = 0; j < n_locals; j++)
            LANE(b->locals[j], l) = b->jobs->points.locals[job * n_locals + j];
    }
    copy(b->unshifted, b->locals, n_locals);
    b->steps = splat(0);
    return filled;
}

static void store_predictions(const block *b, mask lanes)
{
    const int length = b->row_length;
    EACH_LANE(l) {
        if (!LANE(lanes, l)) continue;
        double *rows = b->jobs->predictions + b->jobs->first_row[b->job[l]] * length;
        copy_from_lane(rows, b->fitted, l, b->n_seen[l] * length);
    }
}

static void solve_block(block *b, mask lanes, hl_solver solver, double leniency)
{
    const hl_jobs *jobs = b->jobs;
    const int k = b->k;
    EACH_LANE(l)
        if (LANE(lanes, l)) b->status[l] = HL_OK;
    b->alive = lanes;
    b->solver = solver;
    b->leniency = leniency;
    b->mesh_use = jobs->points.hessian || jobs->n_probes ? MESH_RECORD : MESH_UNUSED;
    solve_trajectories(b);
    if (jobs->predictions) store_predictions(b, lanes);
    const int n_records = 2 * b->model->n_watches;
    if (jobs->records) scatter(b, lanes, b->records, n_records, jobs->records, n_records, 0);
    if (!jobs->points.loglik) return;

    score_predictions(b, &b->base);
    scatter(b, b->alive, b->base.loglik, 1, jobs->points.loglik, 1, 0);
    scatter(b, b->alive, b->base.misfit, 1, jobs->points.misfit, 1, 0);
    scatter(b, b->alive, b->base.gradient, k, jobs->points.gradient, k, 0);
    scatter(b, b->alive, b->base.information, k * k, jobs->points.information, (int64_t)k * k, 0);
    b->mesh_use = MESH_REPLAY;
    if (jobs->points.hessian) difference_hessian(b);
    probe_gradients(b);
}

static void erase(double *array, int64_t row, int64_t row_length, int64_t n_rows)
{
    if (!array) return;
    for (int64_t i = 0; i < n_rows * row_length; i++) array[row * row_length + i] = NAN;
}

static void report_lane(const block *b, int l)
{
    const hl_jobs *jobs = b->jobs;
    const int64_t job = b->job[l], k = b->k;
    jobs->status[job] = (int32_t)b->status[l];
    jobs->failure_time[job] = b->status[l] == HL_OK ? NAN : b->failure_time[l];
    jobs->steps[job] = (int64_t)LANE(b->steps, l);
    if (b->status[l] == HL_OK) return;
    erase(jobs->points.loglik, job, 1, 1);
    erase(jobs->points.misfit, job, 1, 1);
    erase(jobs->points.gradient, job, k, 1);
    erase(jobs->points.information, job, k * k, 1);
    erase(jobs->points.hessian, job, k * k, 1);
    erase(jobs->points.information_slope, job, k * k * k, 1);
    erase(jobs->probe_gradient, job, jobs->n_probes * k, 1);
    if (!jobs->first_row) return;
    const int64_t first = jobs->first_row[job] + b->n_seen[l];
    const int64_t count = b->n_observations[l] - b->n_seen[l];
    erase(jobs->predictions, first, b->row_length, count);
    erase(jobs->states, first / jobs->rows_per_state, b->width, count / jobs->rows_per_state);
}

static void run_block(block *b, int64_t first, int64_t end)
{
    hl_solver solver = b->settings->solver;
    mask filled = load_jobs(b, first, end), stuck = no_lanes();
    /* The built-in system is known to be stiff. */
    solve_block(b, filled, solver == HL_AUTO && b->model->is_hiv ? HL_ROSENBROCK : solver, 0);
    EACH_LANE(l)
        if (b->status[l] == HL_STEP_UNDERFLOW || b->status[l] == HL_TOO_MANY_STEPS)
            LANE(stuck, l) = LANE(filled, l);
    if (solver == HL_AUTO && any(stuck) && b->outcome == HL_DONE)
        solve_block(b, stuck, HL_BDF, FALLBACK_LENIENCY);
    EACH_LANE(l)
        if (LANE(filled, l)) report_lane(b, l);
}

void RUN_JOBS(worker *w, const hl_jobs *jobs)
{
    const hl_call *call = &w->call;
    int64_t most_observations = 0;
    for (int64_t job = 0; job < jobs->count; job++) {
        int64_t count = observations_of(&call->trial, jobs->subject[job]);
        if (count > most_observations) most_observations = count;
    }
    block b = {.model = &call->model, .trial = &call->trial, .settings = &call->settings};
    b.jobs = jobs;
    b.work_since_poll = w->work_since_poll;
    b.outcome = open_block(&b, (size_t)most_observations);
    for (int64_t first = 0; first < jobs->count && b.outcome == HL_DONE; first += LANES)
        run_block(&b, first, jobs->count);
    close_block(&b);
    w->work_since_poll = b.work_since_poll;
    w->outcome = b.outcome;
}

#endif
