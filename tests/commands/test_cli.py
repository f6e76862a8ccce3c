"""The command line."""

import json
import os
import sys
from pathlib import Path

import pandas as pd
import pytest

import hlcore
from hlcore.cli import main


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["new", "hiv"])
    capsys.readouterr()


FIT = ["fit", "hiv.toml", "hiv.csv"]


def test_fit_prints_a_table_and_writes_its_files(capsys):
    options = ["--bootstrap", "10", "--seed", "1", "--threads", "1", "--contrast", "beta2 - beta1"]
    assert main([*FIT, *options, "--json", "f.json", "--csv", "f.csv", "--save", "f.hlfit"]) == 0
    printed, result = capsys.readouterr(), json.loads(Path("f.json").read_text())
    assert printed.err == ""
    assert all(
        word in printed.out
        for word in ("corrected", "95% CI", "natural", "Wald test of beta2 - beta1")
    )
    assert {"method", "converged", "loglik", "estimates", "std_errors"} < result.keys()
    assert result["corrected"]["estimates"] == hlcore.load("f.hlfit").corrected.estimates
    assert pd.read_csv("f.csv")["estimate"].tolist() == pytest.approx(
        list(result["corrected"]["estimates"].values())
    )
    assert 0 < result["tests"][0]["p_value"] < 0.05


def test_an_output_that_another_program_holds_is_found_before_the_fit(capsys, monkeypatch):
    def refuse(source, target):
        raise PermissionError(13, "The file is being used by another process")

    monkeypatch.setattr(hlcore, "fit", None)
    if os.name != "nt":  # where an open file can be replaced
        monkeypatch.setattr(os, "replace", refuse)
    Path("f.csv").write_text("old")
    with open("f.csv"):
        assert main([*FIT, "--csv", "f.csv"]) == 2
    assert "open in a program such as Excel" in capsys.readouterr().err
    assert Path("f.csv").read_text() == "old"


def test_a_fit_that_does_not_converge_exits_1_and_still_writes(capsys):
    assert main([*FIT, "--max-iterations", "1", "--json", "f.json"]) == 1
    assert "limit of 1 iterations" in capsys.readouterr().err
    assert json.loads(Path("f.json").read_text())["converged"] is False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.toml", "hiv.csv"], "Cannot read absent.toml"),
        (["fit", "hiv.csv", "hiv.toml"], "not valid TOML"),
        (["fit", "hiv.toml", "hiv.toml"], "no id column"),
        (["fit", "hiv.toml", "."], "Cannot read"),
        ([*FIT, "--json", "absent/f.json"], "does not exist"),
        ([*FIT, "--csv", "hiv.csv"], "would be overwritten"),
        ([*FIT, "--contrast", "beta3"], "Did you mean"),
        ([*FIT, "--method", "agq", "--nodes", "99"], "Laplace"),
        ([*FIT, "--threads", "0"], "threads"),
        (["new", "hiv"], "exists already"),
        (["new", "hepatitis"], "Did you mean 'hepatitis_c'"),
        (["study", "hiv.toml"], "Unknown key"),
    ],
)
def test_bad_input_exits_2_with_a_message(capsys, arguments, message):
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.startswith("hlcore: error: ")) == ("", True)
    assert message in printed.err


@pytest.mark.parametrize("name", [name for name in hlcore.library_models() if name != "hiv"])
def test_what_new_writes_fits_as_it_is(capsys, name):
    files = [f"start/{name}.toml", f"start/{name}.csv"]
    assert [
        main(command)
        for command in (
            ["models"],
            ["new", name, "--folder", "start"],
            ["check", *files],
            ["fit", *files],
        )
    ] == [0] * 4
    printed = capsys.readouterr()
    assert (printed.err, "Warning" in printed.out) == ("", False)
    assert all(word in Path(files[0]).read_text() for word in ("# Source:", "# Units:"))


@pytest.mark.slow
def test_the_demo_shows_the_truth_and_says_where_its_report_is(capsys):
    assert main(["demo", "--bootstrap", "10"]) == 0
    printed = capsys.readouterr().out
    assert all(
        word in printed
        for word in ("truth", "beta2 - beta1", str(Path("hlcore-demo.html").resolve()))
    )
    assert Path("hlcore-demo.html").stat().st_size > 100_000


def test_study_prints_its_summary_and_a_power_curve(capsys):
    Path("s.toml").write_text(
        'truth = "hiv.toml"\ndata = "hiv.csv"\nreplicas = 3\ncontrasts = ["beta2 - beta1"]'
    )
    assert main(["study", "s.toml", "--workers", "1", "--csv", "rows.csv"]) == 0
    assert "3 of 3 replicas converged" in capsys.readouterr().out
    assert len(pd.read_csv("rows.csv")) == 3 * 8
    design = (
        "[design]\nvisits = [0, 28, 84]\narms.a = { size = 1, covariates = { z1 = 1, z2 = 0 } "
        "}\narms.b = { size = 1, covariates = { z1 = 0, z2 = 1 } }"
    )
    Path("s.toml").write_text(f'truth = "hiv.toml"\nreplicas = 3\ncontrasts = ["beta1"]\n{design}')
    assert (
        main(["study", "s.toml", "--workers", "1", "--sizes", "30", "60", "--csv", "power.csv"])
        == 0
    )
    assert pd.read_csv("power.csv")["n_subjects"].tolist() == [30, 60]


@pytest.mark.slow
def test_reproduce_prints_each_table_beside_the_papers(capsys):
    assert main(["reproduce", "--quick"]) == 0
    printed = capsys.readouterr().out
    assert all(
        word in printed
        for word in (
            "Table 1",
            "Table 2",
            "Table 3",
            "Table 4",
            "Section 7",
            "paper's uncorrected",
            "0.135",
        )
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_long_work_shows_a_bar_on_a_terminal(monkeypatch):
    import termios
    import time

    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, (24, 80))
    model = hlcore.read_model("hiv.toml")
    fit = hlcore.fit(model, hlcore.read_data("hiv.csv", model))
    with open(writer, "w") as terminal, open(reader, "rb", buffering=0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        hlcore.bootstrap(
            fit, 45, seed=1, threads=1, progress=True, callback=lambda step: time.sleep(0.2)
        )
        print(file=terminal, flush=True)
        assert b"/45" in screen.read(4096)
