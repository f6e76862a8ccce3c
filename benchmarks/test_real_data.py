"""SAEM on published analyses and at scale, the report, and a forecast."""

import json
import tracemalloc
from functools import partial

import numpy as np
import pytest
from support.models import PAPER_TRUTH
from support.shared import case, shared
from support.trials import paper_trial
from test_scale import speed_up, two_cores
from timing import KNOWN_MISS, best_in_turns, in_passes

import hlcore

PUBLISHED = (
    "hiv_a5055", "hiv_a5055_latent", "sars_cov_2_onset", "siv_control", "mpox_lesions",
    "warfarin_lag", "parent_metabolite", "receptor",
)  # fmt: skip


@pytest.mark.filterwarnings("ignore::hlcore.HlcoreWarning")
@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_analysis_by_saem(target, name):
    folder = shared(f"published/{name}")
    expected = json.loads((folder / "expected.json").read_text())
    (check,) = (check for check in expected["checks"] if check["check"] == "saem")
    model = hlcore.read_model(folder / "model.toml")
    path = shared(expected["data"]) if "data" in expected else folder / "data.csv"
    data = hlcore.read_data(path, model)
    seconds, passes = in_passes(lambda: hlcore.fit(model, data, "saem", seed=1, threads=1), 1)
    target(f"{name} by saem: seconds", seconds)
    target(f"{name} by saem: passes", passes, at_most=check["passes"])


def by_saem(subjects, threads=1):
    trial = paper_trial(subjects=subjects)
    return lambda: hlcore.fit(PAPER_TRUTH, trial, "saem", seed=1, threads=threads)


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_saem_by_subjects(target):
    fits = [by_saem(2000), by_saem(200)]
    target("saem, time from 200 to 2,000 subjects", np.divide(*best_in_turns(fits, 2)), at_most=12)
    target("saem, memory for the same", np.divide(*map(peak_memory, fits)), at_most=10)


@two_cores
def test_two_threads_on_saem(target):
    ratio = speed_up(lambda threads: by_saem(2000, threads)(), 3)
    target("two threads over one, saem on 2,000 subjects", ratio, at_least=1.6)


@two_cores
@KNOWN_MISS
def test_two_threads_on_a_small_saem_fit(target):
    """The seed sets how long each phase lasts, and on a shared host both cores are seldom free."""
    folder = shared("published/sars_cov_2_onset")
    model = hlcore.read_model(folder / "model.toml")
    data = hlcore.read_data(shared("files/ke2022_sarscov2.xlsx"), model)
    fits = [
        partial(hlcore.fit, model, data, "saem", seed=seed, threads=threads)
        for seed in (1, 2, 3)
        for threads in (1, 2)
    ]
    on_one, on_two = np.reshape(best_in_turns(fits, 12), (-1, 2)).sum(axis=0)
    target("two threads over one, saem on 60 subjects", on_one / on_two, at_least=1.7)


def test_the_check_on_the_penalty(target, monkeypatch):
    from hlcore.estimation.hlik import _maximum

    model, data = case("paper_design")
    calls, check = [], _maximum.contradicted_taus
    monkeypatch.setattr(_maximum, "contradicted_taus", lambda *given: calls.append(given) or [])
    rest, own = best_in_turns(
        [lambda: hlcore.fit(model, data, threads=1), lambda: check(*calls[0])], 50
    )
    target("the check on the penalty: % of a fit", 100 * own / rest, at_most=5)


@pytest.fixture(scope="module")
def demo_fit():
    model = hlcore.library_model("hiv")
    trial = hlcore.simulate(model, hlcore.library_design("hiv"), seed=1)
    return hlcore.fit(model, trial, bootstrap=200, seed=1)


def test_the_report(target, demo_fit, tmp_path):
    _, passes = in_passes(lambda: hlcore.write_report(demo_fit, tmp_path / "r.html", threads=1), 5)
    target("the demo's report: passes", passes, at_most=120)


def test_endpoints(target):
    model, design = hlcore.library_model("sars_cov_2"), hlcore.library_design("sars_cov_2")
    fit = hlcore.fit(model, hlcore.simulate(model, design.with_size(100), seed=1))
    wanted = {k: k for k in ("peak(log10(V))", "time_of_peak(V)", "area(V)", "last_time(V > 100)")}

    def work(draws=1000):
        return hlcore.endpoints(fit, wanted, until=28, draws=draws, threads=1)

    target(
        "four endpoints, 1,000 draws of 100 subjects: passes", in_passes(work, 3)[1], at_most=100
    )
    target("the same: MiB", peak_memory(work) / 2**20, at_most=100)


@pytest.mark.parametrize("name", ["hiv", "sars_cov_2"])
def test_a_forecast(target, name, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    model, design = hlcore.library_model(name), hlcore.library_design(name)
    fit = hlcore.fit(model, hlcore.simulate(model, design, seed=1))
    rows = hlcore.simulate(model, design, seed=2).to_frame().query("id == 'P001'").head(6)
    times = np.linspace(0, max(design.visits), 50)
    _, passes = in_passes(lambda: hlcore.forecast(fit, rows, times), 5)
    target(f"a forecast by the {name} model: passes", passes, at_most=10)
