/* Shares out a call's jobs, and counts what they cost. */
#include "run.h"

#include "points.h"

static void count_cost(hl_call *call, const hl_jobs *jobs)
{
    const int64_t m = jobs->with_derivatives ? call->model.n_directions : 0;
    const int64_t solves = 1 + (jobs->points.hessian ? m : 0) + jobs->n_probes;
    call->cost.solves += jobs->count * solves;
    for (int64_t job = 0; jobs->points.loglik && job < jobs->count; job++) {
        const int64_t values = solves * observations_of(&call->trial, jobs->subject[job]);
        call->cost.entries += (1 + m) * (call->model.n_states * jobs->steps[job] + 2 * values);
    }
}

static void run_alone(worker *w, const hl_jobs *jobs)
{
    hl_runner *runner = hl_runner_for(w->call.settings.instruction_set);
    if (w->call.classes.n_named && jobs->points.loglik) hl_sum_over_classes(w, runner, jobs);
    else runner(w, jobs);
    if (w->outcome == HL_DONE) count_cost(&w->call, jobs);
}

int hl_score_points(worker *w, int64_t count, const int32_t *subject, const int32_t *replica,
                    hl_points points)
{
    const loan *mark = w->loans;
    hl_jobs jobs = {.count = count, .subject = subject, .replica = replica, .points = points};
    jobs.with_derivatives = points.gradient != NULL;
    jobs.status = hl_borrow(w, count, sizeof *jobs.status);
    jobs.failure_time = borrow_numbers(w, count);
    jobs.steps = hl_borrow(w, count, sizeof *jobs.steps);
    if (w->outcome == HL_DONE) run_alone(w, &jobs);
    hl_repay(w, mark);
    return w->outcome == HL_DONE;
}

static void run_claim(worker *w, const void *work, int64_t begin, int64_t end)
{
    const hl_model *model = &w->call.model;
    hl_jobs part = *(const hl_jobs *)work;
    part.count = end - begin;
    part.points = points_from(model, 0, part.points, begin);
    part.subject += begin;
    part.replica += begin;
    part.status += begin;
    part.failure_time += begin;
    part.steps += begin;
    if (part.class_of) part.class_of += begin;
    if (part.class_weights)
        part.class_weights += begin * (w->call.classes.end - w->call.classes.first);
    if (part.probes) part.probes += begin * part.n_probes * model->n_free;
    if (part.probes) part.probe_gradient += begin * part.n_probes * model->n_free;
    if (part.first_row) part.first_row += begin;
    if (part.records) part.records += begin * 2 * model->n_watches;
    run_alone(w, &part);
}

hl_outcome hl_run(hl_call *call, const hl_jobs *jobs)
{
    call->cost.rounds++;
    return hl_share(call, run_claim, jobs, jobs->count, lanes_of(call));
}
