"""`hlcore new NAME --data FILE`."""

import json

import numpy as np
import pandas as pd
import pytest
from support.shared import shared

import hlcore
from hlcore.cli import main


def drafted(folder, name, path, *settings):
    flags = [word for setting in settings for word in ("--set", setting)]
    assert main(["new", name, "--data", str(path), "--folder", str(folder), *flags]) == 0
    model = hlcore.read_model(folder / f"{name}.toml")
    return model, hlcore.read_data(path, model)


@pytest.mark.parametrize(
    ("name", "file", "subjects", "values", "left", "right", "effects"),
    [
        ("hiv", "files/a5055.txt", 44, 681, 0, 0, 2),
        ("hiv", "cases/actg315_as_published/data.csv", 46, 722, 40, 0, 1),
        ("rebound", "files/uti.csv", 72, 362, 26, 7, 0),
        ("decay_plateau", "files/platcov.csv", 208, 4360, 1203, 0, 2),
    ],
)
@pytest.mark.slow
def test_a_public_file_goes_to_a_report_with_no_edit(
    tmp_path, name, file, subjects, values, left, right, effects
):
    _, data = drafted(tmp_path, name, path := shared(file))
    sides = [np.count_nonzero(data.censored == side) for side in (1, -1)]
    assert [data.n_subjects, data.n_observations, *sides] == [subjects, values, left, right]
    outputs = ["--report", str(tmp_path / "r.html"), "--json", str(tmp_path / "r.json")]
    inputs = [str(tmp_path / f"{name}.toml"), str(path)]
    assert main(["fit", *inputs, "--method", "saem", "--seed", "1", *outputs]) == 0
    names = json.loads((tmp_path / "r.json").read_text())["estimates"]
    assert sum(k.startswith(("beta", "arm")) for k in names) == effects
    assert "could not be drawn" not in (tmp_path / "r.html").read_text()


@pytest.fixture(scope="module")
def trial():
    """Levels that are a hundred times the library's, and a limit of 500."""
    truth = hlcore.library_model("decay_plateau").with_tau(0.3)
    truth = truth.with_values({"V0": np.log(3e7), "plateau": np.log(800), "decay": np.log(0.6)})
    design = hlcore.Design(
        arms={"drug": hlcore.Arm(10), "placebo": hlcore.Arm(10)},
        visits=[0, 7, 14, 21, 28],
        lower_limits={"rna": 500},
    )
    return hlcore.simulate(truth, design, seed=1).to_frame()


def as_logs_by_week(rows):
    return rows.assign(time=rows["time"] / 7, value=np.log10(rows["value"])).set_axis(
        ["Monkey", "Weeks on study", "what", "log VL", "below LOD", "Group"], axis=1
    )


def with_a_detected_flag(rows):
    flags = np.where(rows["censored"], "no", "yes")
    return rows.drop(columns="censored").assign(detected=flags).rename(columns={"value": "copies"})


def at_half_the_limit(rows):
    return rows.assign(value=rows["value"] / (1 + rows["censored"])).drop(columns="censored")


def by_visit(rows):
    wide = at_half_the_limit(rows).pivot(index=["id", "arm"], columns="time", values="value")
    return wide.rename(columns="Day {:g}".format).reset_index()


def by_animal(rows):
    cells = rows.assign(value=np.where(rows["censored"], "<500", rows["value"].astype(str)))
    return cells.pivot(index="time", columns="id", values="value").reset_index()


@pytest.mark.parametrize(
    "layout", [as_logs_by_week, with_a_detected_flag, at_half_the_limit, by_visit, by_animal]
)
def test_each_layout_gives_the_same_data_and_starts_near_the_truth(tmp_path, trial, layout):
    layout(trial).to_csv(path := tmp_path / "d.csv", index=False)
    model, data = drafted(tmp_path, "decay_plateau", path)
    is_log = model.observations["rna"].already_transformed
    np.testing.assert_allclose(10**data.value if is_log else data.value, trial["value"])
    np.testing.assert_allclose(data.time, trial["time"])
    assert data.censored.tolist() == trial["censored"].tolist()
    starts = [model.values[name] for name in ("V0", "plateau", "decay")]
    assert starts == pytest.approx(np.log([3e7, 800, 0.6]), abs=0.5)
    effects = model.parameters["decay"].effects
    assert [k.reference for k in effects.values()] == ["placebo"] * (layout is not by_animal)


def test_doubts_are_marked_and_a_setting_replaces_a_guess(tmp_path, trial, capsys):
    at_half_the_limit(trial).to_csv(path := tmp_path / "d.csv", index=False)
    drafted(tmp_path / "a", "biexponential", path)
    assert "half the limit" in capsys.readouterr().out
    text = (tmp_path / "a" / "biexponential.toml").read_text()
    assert "# CHECK: " in text
    model, _ = drafted(tmp_path / "b", "biexponential", path, "observations.rna.lower_limit=600")
    assert model.observations["rna"].lower_limit == 600
    assert model.parameters["fast_part"].tau == 2


@pytest.mark.parametrize("name", ["hiv", "pk_one_compartment", "antibody_waning"])
def test_a_tidy_file_keeps_its_observables_and_doses(tmp_path, name):
    design = hlcore.library_design(name).with_size(12)
    trial = hlcore.simulate(hlcore.library_model(name), design, seed=1)
    trial.to_frame().rename(columns={"weight": "WT"}).to_csv(path := tmp_path / "d.csv")
    model, data = drafted(tmp_path, name, path)
    assert data.censored.tolist() == trial.censored.tolist()
    assert list(model.values) == list(hlcore.library_model(name).values)


def test_a_file_that_cannot_be_guessed_names_the_flag(tmp_path, capsys):
    (path := tmp_path / "d.csv").write_text("id,x,rna\n1,7,5\n1,3,4")
    assert main(["new", "rebound", "--data", str(path), "--folder", str(tmp_path)]) == 2
    assert "--set data.time=COLUMN" in capsys.readouterr().err


def rewritten(folder, rows, *settings, name="decay_plateau"):
    rows.drop(columns=["observable"], errors="ignore").to_csv(folder / "d.csv", index=False)
    return drafted(folder, name, folder / "d.csv", *settings)


def test_roles_follow_what_columns_hold_and_each_column_is_accounted_for(tmp_path, trial, capsys):
    rows = trial.rename(columns={"id": "vol", "time": "dao", "value": "quantity", "arm": "trtarm"})
    rows.insert(0, "id", np.arange(len(rows)))
    rows.insert(1, "sample", 1000 + 3 * rows["id"])
    model, data = rewritten(tmp_path, rows.assign(age=rows.groupby("vol").ngroup() % 5))
    assert (model.data.id, model.data.time, data.n_subjects) == ("vol", "dao", 20)
    assert model.observations["rna"].column == "quantity"
    assert model.parameters["decay"].effects["arm"].covariate == "trtarm"
    lines = {k.split()[0]: k for k in capsys.readouterr().out.split("\n\n")[0].splitlines()}
    assert "counts rows" in lines["id"] and "counts rows" in lines["sample"]
    assert "could be a covariate" in lines["age"]


def test_of_two_clocks_the_one_through_zero_is_taken_and_the_other_named(tmp_path, trial, capsys):
    rows = trial.rename(columns={"time": "days_treated"})
    rows.insert(0, "days_infected", rows["days_treated"] + 30)
    assert rewritten(tmp_path, rows)[0].data.time == "days_treated"
    assert "data.time=days_infected" in capsys.readouterr().out


def test_survival_records_and_missing_codes_are_not_fitted(tmp_path, trial):
    loads = trial.assign(type=1, value=np.log10(trial["value"]))
    loads.loc[7, "value"] = -999
    deaths = trial[trial["time"] == 28].assign(type=2, value=[0, 1] * 10, censored=0)
    _, data = rewritten(tmp_path, pd.concat([loads, deaths]).sort_values(["id", "time"]))
    assert data.n_observations == len(trial) - 1


def test_animals_that_are_numbered_within_arms_stay_apart(tmp_path, trial):
    rows = trial.assign(id=trial.groupby("id", sort=False).ngroup() % 10).sort_values("time")
    assert rewritten(tmp_path, rows)[1].n_subjects == 20


def test_a_few_values_below_a_pile_do_not_hide_the_limit(tmp_path, trial):
    rows = trial.drop(columns="censored").assign(value=trial["value"].clip(lower=900))
    rows.loc[[4, 9], "value"] = 610, 740
    assert rewritten(tmp_path, rows)[0].observations["rna"].lower_limit == 900


def test_doses_go_where_the_samples_come_from(tmp_path, capsys):
    truth = hlcore.library_model(name := "pk_two_compartment")
    rows = hlcore.simulate(truth, hlcore.library_design(name).with_size(8), seed=1).to_frame()
    model, _ = rewritten(tmp_path, rows.assign(cmt=2), name=name)
    assert "cmt 2 into central" in capsys.readouterr().out
    assert model.values["V1"] == pytest.approx(truth.values["V1"], abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rebound_peak", "relapse"])
def test_with_no_name_the_model_behind_the_data_is_chosen(tmp_path, name):
    design = hlcore.library_design(name).with_size(16)
    rows = hlcore.simulate(hlcore.library_model(name), design, seed=1).to_frame()
    rows.to_csv(path := tmp_path / "d.csv", index=False)
    assert main(["new", "--data", str(path), "--folder", str(tmp_path)]) == 0
    assert [k.stem for k in tmp_path.glob("*.toml")] == [name]


def test_the_zeros_on_the_rows_of_doses_are_no_undetected_values(tmp_path):
    truth = hlcore.library_model(name := "pk_two_compartment")
    rows = hlcore.simulate(truth, hlcore.library_design(name).with_size(8), seed=1).to_frame()
    rows = rows.assign(mdv=1 * rows["value"].isna(), value=rows["value"].fillna(0))
    assert rewritten(tmp_path, rows, name=name)[0].observations["conc"].lower_limit is None


def test_it_says_where_doses_go_whose_compartment_the_model_lacks(tmp_path, capsys):
    rows = [f"{k},0,100,1,." for k in range(4)]
    rows += [f"{k},{t},.,2,{10 * 0.8**t + k / 10:.3f}" for k in range(4) for t in (1, 2, 4, 8)]
    (path := tmp_path / "bolus.csv").write_text("\n".join(["ID,TIME,AMT,CMT,DV", *sorted(rows)]))
    model, data = drafted(tmp_path, "pk_two_compartment", path)
    assert "those with CMT 1 into central" in capsys.readouterr().out
    assert np.exp(model.values["CL"]) == pytest.approx(-10 * np.log(0.8), rel=0.3)
    assert data.n_observations == 16
