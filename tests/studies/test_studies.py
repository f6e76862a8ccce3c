"""Simulation studies: their results, their backends and their checkpoints."""

import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.models import PAPER_DESIGN, PAPER_START, PAPER_TRUTH, line, one_arm, written
from support.trials import paper_trial

import hlcore
from hlcore import InputError, Study
from hlcore.model._model_file import as_toml
from hlcore.studies import _paper as paper

IS_POSIX = os.name == "posix"
KILL = signal.SIGKILL if IS_POSIX else signal.SIGTERM  # neither can be caught


def test_a_studys_summary_by_hand():
    errors = np.array([0.3, -0.1, 0.2, 0.6, 9.0])
    results = pd.DataFrame({"estimate": 1 + errors, "uncorrected": 2 + errors, "std_error": 0.1})
    results = results.assign(
        lower=results["estimate"] - 0.25,
        upper=results["estimate"] + 0.25,
        p_value=[0.2, 0.09, 0.11, 0.01, 0.0],
        converged=errors < 1,
        parameter="b",
        kind="contrast",
        truth=1.0,
        level=0.9,
    )
    kept, row = errors[:4], hlcore.summarize_study(results).iloc[0]
    right = {
        "bias": 0.25,
        "bias_mcse": stats.sem(kept),
        "uncorrected_bias": 1.25,
        "rmse": 0.125**0.5,
        "rmse_mcse": stats.sem(kept**2) / (2 * 0.125**0.5),
        "sd": kept.std(ddof=1),
        "mean_std_error": 0.1,
        "coverage": 0.5,
        "coverage_mcse": 0.25,
        "power": 0.5,
        "convergence": 0.8,
        "convergence_mcse": (0.16 / 5) ** 0.5,
    }
    assert row[list(right)].to_dict() == pytest.approx(right)


MEAN = written(
    None, "m", {"m": {"value": 0.5, "link": "identity"}}, sigma={"value": 1, "fixed": True}
)
SMALL = Study(
    truth=line(),
    design=one_arm(12, range(5)),
    replicas=12,
    bootstrap=4,
    contrasts=["slope + 1"],
    seed=7,
)


def run(study, **how):
    return hlcore.run_study(study, **{"workers": 1} | how)


@pytest.mark.slow
def test_the_papers_bias_and_coverage_in_small():
    study = Study(
        truth=PAPER_TRUTH,
        model=PAPER_START,
        design=PAPER_DESIGN,
        replicas=120,
        bootstrap=12,
        seed=1,
    )
    summary = hlcore.summarize_study(run(study))
    assert (summary["convergence"] == 1).all()
    assert (summary["bias"].abs() < 3 * summary["bias_mcse"]).all()
    assert (summary.loc[["lambda", "mu_Tstar"], "uncorrected_bias"] > 0.015).all()
    assert summary["coverage"].between(0.89, 0.995).all()  # 95% with three Monte Carlo errors
    assert 0.92 < summary["coverage"].mean() < 0.99


@pytest.mark.slow
def test_albi_like_trials_shift_towards_the_uncorrected_column():
    truth = hlcore.library_model("hiv")
    summary = hlcore.summarize_study(
        run(
            Study(
                truth=truth, design=hlcore.library_design("hiv"), replicas=25, bootstrap=8, seed=1
            )
        )
    )
    for name in ("beta1", "beta2", "pi"):
        published = paper.TABLE_5_UNCORRECTED[name] - truth.values[name]
        assert 0.4 < summary.loc[name, "uncorrected_bias"] / published < 1.6
        assert abs(summary.loc[name, "bias"]) < 0.6 * abs(summary.loc[name, "uncorrected_bias"])


@pytest.mark.slow
def test_laplace_recovers_tau_in_small():
    study = Study(
        truth=PAPER_TRUTH,
        model=PAPER_TRUTH.with_tau(0.3),
        design=PAPER_DESIGN,
        replicas=20,
        method="laplace",
        seed=1,
    )
    summary = hlcore.summarize_study(run(study))
    assert (summary.filter(like="tau_", axis=0)["bias"].abs() < 0.02).all()
    assert (summary["convergence"] == 1).all()


@pytest.mark.slow
def test_the_summary_and_the_power_curve_against_theory():
    study = Study(
        truth=MEAN,
        design=one_arm(16, [0]),
        replicas=300,
        contrasts=["m"],
        options={"variance": "information"},
    )
    row = hlcore.summarize_study(run(study)).query("kind == 'estimate'").loc["m"]
    assert (
        abs(row["rmse"] - 0.25)
        < 3 * row["rmse_mcse"]
        == pytest.approx(3 * 0.25 / np.sqrt(600), rel=0.2)
    )
    assert (
        abs(row["bias"]) < 3 * row["bias_mcse"] == pytest.approx(3 * 0.25 / np.sqrt(300), rel=0.15)
    )
    assert abs(row["coverage"] - 0.95) < 3 * row["coverage_mcse"]
    curve = hlcore.power_curve(study, [8, 32], workers=1)
    assert (
        abs(curve["power"] - stats.norm.cdf(0.5 * np.sqrt([8, 32]) - 1.96))
        < 3 * curve["power_mcse"]
    ).all()


def test_failed_replicas_are_rows_with_a_cause():
    design = one_arm(3, [0], lower_limits={"y": 1.2})
    results = run(Study(truth=MEAN, design=design, replicas=20))
    failed = results[~results["converged"]]
    assert list(results["replica"]) == list(range(20))
    assert 2 < len(failed) < 18
    assert failed["cause"].str.contains("cannot identify m").all()
    assert failed["estimate"].isna().all()
    assert hlcore.summarize_study(results).loc["m", "convergence"] == 1 - len(failed) / 20


def test_a_mistake_in_the_study_is_raised_before_any_replica():
    with pytest.raises(InputError, match="Did you mean 'slope'"):
        run(replace(SMALL, contrasts=["slop"]))
    with pytest.raises(InputError, match="'z1' is not a column"):
        run(Study(truth=PAPER_TRUTH, design=one_arm(5, [0])))


def test_local_workers_give_the_serial_result():
    pd.testing.assert_frame_equal(run(SMALL, workers=2), run(SMALL), check_exact=True)


@pytest.mark.slow
def test_a_dask_cluster_gives_it_too_with_a_worker_killed_part_way(tmp_path):
    distributed = pytest.importorskip("distributed")
    study, checkpoint, killed_at = replace(SMALL, replicas=90), tmp_path / "c.jsonl", []
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**settings, local_directory=tmp_path) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def kill():
            killed_at.append(wait_for_lines(checkpoint, 10))
            os.kill(victim, KILL)

        killer = threading.Thread(target=kill)
        killer.start()
        results = hlcore.run_study(
            study, scheduler=cluster.scheduler_address, checkpoint=checkpoint
        )
        killer.join()
    assert killed_at[0] < study.replicas
    pd.testing.assert_frame_equal(results, run(study), check_exact=True)


def wait_for_lines(path, count):
    deadline = time.monotonic() + 120
    while (lines := path.read_bytes().count(b"\n") if path.exists() else 0) < count:
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return lines


STUDY_FILE = """
truth = "line.toml"
replicas = 80
bootstrap = 4
contrasts = ["slope + 1"]

[model]
file = "line.toml"
tau = 0.7
values = { level = 0.0 }

[design]
visits = [0, 1, 2, 3, 4]
arms.all = { size = 12 }
"""


@pytest.mark.parametrize("how", [KILL, signal.SIGINT] if IS_POSIX else [KILL])
@pytest.mark.slow
def test_a_study_that_is_killed_resumes_to_the_same_result(tmp_path, how):
    (tmp_path / "line.toml").write_text(as_toml(line()))
    (tmp_path / "s.toml").write_text(STUDY_FILE)
    checkpoint = tmp_path / "s.checkpoint.jsonl"
    command = [sys.executable, "-m", "hlcore", "study", str(tmp_path / "s.toml"), "--workers", "1"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        preexec_fn=(lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) if IS_POSIX else None,
    ) as process:
        wait_for_lines(checkpoint, 5)
        process.send_signal(how)
        assert b"Traceback" not in process.stderr.read()
    kept = checkpoint.read_bytes()
    assert kept.count(b"\n") < 80
    checkpoint.write_bytes(kept + b'{"replica":79,"cau')  # as if it died while writing

    study = hlcore.read_study(tmp_path / "s.toml")
    assert study.model.values["tau_slope"] == 0.7
    pd.testing.assert_frame_equal(run(study, checkpoint=checkpoint), run(study), check_exact=True)
    assert checkpoint.read_bytes().startswith(kept)
    assert checkpoint.read_bytes().count(b"\n") == 81


def test_a_checkpoint_refuses_another_study_and_is_left_as_it_was(tmp_path):
    checkpoint = tmp_path / "c.jsonl"
    run(SMALL, checkpoint=checkpoint)
    before = checkpoint.read_bytes()
    changes = {
        "seed": 8,
        "bootstrap": 5,
        "model": line(0.9),
        "design": one_arm(13, range(5)),
        "contrasts": [],
    }
    for key, value in changes.items():
        with pytest.raises(InputError, match=f"different {key}"):
            run(replace(SMALL, **{key: value}), checkpoint=checkpoint)
    assert checkpoint.read_bytes() == before
    more = replace(SMALL, replicas=14)
    pd.testing.assert_frame_equal(run(more, checkpoint=checkpoint), run(more), check_exact=True)

    checkpoint.write_text("id,time\n")
    with pytest.raises(InputError, match="not a study checkpoint"):
        run(SMALL, checkpoint=checkpoint)
    checkpoint.write_bytes(before.replace(b'"format":2', b'"format":3'))
    with pytest.raises(InputError, match="Upgrade hlcore"):
        run(SMALL, checkpoint=checkpoint)


def test_a_study_can_keep_the_visits_of_data():
    results = run(
        Study(
            truth=PAPER_TRUTH,
            design=paper_trial(subjects=20),
            replicas=2,
            method="agq",
            options={"nodes": 2},
        )
    )
    assert results["converged"].all()
    assert results.query("parameter == 'tau_pi'")["truth"].tolist() == [0.2, 0.2]


def test_memory_does_not_grow_with_the_bootstrap():
    fit, peaks = hlcore.fit(PAPER_TRUTH, paper_trial()), []
    for replicas in (32, 320):
        tracemalloc.start()
        hlcore.bootstrap(fit, replicas, seed=1, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_tau_sweep_is_the_fits_one_by_one():
    sweep = hlcore.tau_sweep(
        PAPER_TRUTH, paper_trial(), [0.1, 0.3], contrasts=["beta2 - beta1"]
    ).set_index(["tau", "parameter"])
    fit = hlcore.fit(PAPER_TRUTH.with_tau(0.3), paper_trial())
    assert sweep.loc[(0.3, "pi"), "upper"] == fit.table().loc["pi", "upper"]
    assert sweep.loc[(0.3, "beta2 - beta1"), "lower"] == fit.wald_test("beta2 - beta1").lower
    assert sweep.loc[(0.1, "lambda"), "estimate"] != fit.estimates["lambda"]


@pytest.mark.parametrize("at_first", [0, 1])
def test_a_cluster_is_used_whatever_its_size_at_the_start(tmp_path, at_first):
    distributed = pytest.importorskip("distributed")
    settings = {"threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=at_first, local_directory=tmp_path, **settings
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        arrival = threading.Timer(0.5, cluster.scale, [1])
        arrival.start()
        results = hlcore.run_study(SMALL, scheduler=client)
        arrival.join()
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(counts.values()) == SMALL.replicas
    pd.testing.assert_frame_equal(results, hlcore.run_study(SMALL, workers=1), check_exact=True)


def test_replicas_with_no_interval_are_counted_and_neither_cover_nor_reject():
    study = hlcore.Study(
        truth=line(0.12, None),
        design=one_arm(30, [0, 1, 2]),
        method="laplace",
        replicas=40,
        contrasts=["2 * tau_level"],
    )
    results = hlcore.run_study(study, workers=1)
    summary = hlcore.summarize_study(results)
    taus, tests = (results[results["parameter"] == k] for k in ("tau_level", "2 * tau_level"))
    at_zero = (taus["estimate"] == 0).sum()
    assert at_zero > 3
    assert summary["no_interval"].tolist() == [0, 0, 0, 0, at_zero]
    assert summary["convergence"].min() == 1
    covered = ((taus["lower"] <= 0.12) & (taus["upper"] >= 0.12)).sum()
    assert summary.loc["tau_level", "coverage"] == covered / 40
    assert summary.loc["2 * tau_level", "power"] == (tests["p_value"] < 0.05).sum() / 40
    assert tests["estimate"].tolist() == (2 * taus["estimate"]).tolist()


def test_a_correlation_has_its_truth_in_either_order_of_its_block():
    truth = line(correlated=[["level", "slope"]], correlations={"corr_level_slope": 0.7})
    model = line(correlated=[["slope", "level"]])
    study = Study(
        truth=truth, model=model, design=one_arm(30, range(4)), replicas=1, method="focei"
    )
    assert run(study).set_index("parameter").loc["corr_slope_level", "truth"] == 0.7
