"""Saved work. The files in tests/saved/ must open for ever: never write them again."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.trials import albi_fit, flat_peak_fit

import hlcore

KEPT = Path(__file__).parents[1] / "saved"


def test_a_loaded_fit_is_the_same_fit(tmp_path):
    fit = albi_fit()
    fit.save(tmp_path / "f.hlfit")
    loaded = hlcore.load(tmp_path / "f.hlfit")
    assert (loaded.summary(), loaded.to_dict(), loaded.model) == (
        fit.summary(),
        fit.to_dict(),
        fit.model,
    )
    for table in (
        hlcore.Fit.predictions,
        hlcore.Fit.history,
        hlcore.Fit.covariance,
        hlcore.influence,
        lambda f: f.data.to_frame(),
    ):
        pd.testing.assert_frame_equal(table(loaded), table(fit), check_exact=True)
    np.testing.assert_array_equal(
        hlcore.bootstrap(loaded, 20, seed=1).corrected.samples, fit.corrected.samples
    )
    assert [path.name for path in tmp_path.iterdir()] == ["f.hlfit"]


def test_a_fit_of_format_1_opens_whole(tmp_path):
    fit, recorded = (
        hlcore.load(KEPT / "fit-format-1.hlfit"),
        json.loads((KEPT / "fit-format-1.json").read_text()),
    )
    assert fit.to_dict().items() >= recorded["fit"].items()
    assert fit.predictions()["individual"].tolist() == pytest.approx(
        recorded["individual"], rel=1e-5
    )
    assert (
        fit.data.doses.rate.max(),
        fit.data.covariates["arm"].levels,
        fit.data.censored.any(),
    ) == (50, ("low", "high"), True)
    assert hlcore.fit(fit.model, fit.data, "laplace").loglik == pytest.approx(fit.loglik, abs=1e-4)
    assert hlcore.bootstrap(fit, 2, seed=1).corrected.n_converged == 2
    assert np.isfinite(hlcore.predict(fit, [3], subject="P001")["estimate"]).all()
    hlcore.write_report(fit, tmp_path / "r.html")
    assert "could not be drawn" not in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_fit_of_format_1_regains_its_objective(tmp_path):
    """Format 1 is format 2 without the position."""
    with (
        zipfile.ZipFile(KEPT / "fit-format-2-flat-peak.hlfit") as new,
        zipfile.ZipFile(tmp_path / "old.hlfit", "w") as old,
    ):
        old.writestr("fit.json", json.dumps(json.loads(new.read("fit.json")) | {"format": 1}))
        for name in new.namelist()[1:]:
            if not name.startswith("position/"):
                old.writestr(name, new.read(name))
    pd.testing.assert_frame_equal(
        *(
            hlcore.profile_intervals(fit, "ec50")[["lower", "upper"]]
            for fit in (hlcore.load(tmp_path / "old.hlfit"), flat_peak_fit())
        ),
        rtol=1e-3,
    )


def test_the_sentences_of_an_older_fit_become_findings_with_no_code_of_their_own(tmp_path):
    fit = hlcore.load(KEPT / "fit-format-2-flat-peak.hlfit")
    assert (fit.verdict.code, fit.verdict.message) == ("converged", fit.message)
    assert {caution.code for caution in fit.cautions} == {"uncoded"}
    assert any(note.startswith("The peak of subject") for note in fit.notes)
    fit.save(tmp_path / "again.hlfit")
    assert hlcore.load(tmp_path / "again.hlfit").to_dict() == fit.to_dict()


def test_a_fit_of_format_3_opens_whole():
    fit = hlcore.load(KEPT / "fit-format-3.hlfit")
    recorded = json.loads((KEPT / "fit-format-3.json").read_text())
    assert fit.to_dict().items() >= recorded["fit"].items()
    assert fit.predictions()["individual"].tolist() == pytest.approx(
        recorded["individual"], rel=1e-5
    )
    assert fit.cautions[0].code == "laplace_for_focei"
    assert hlcore.evaluate(fit.model, fit.data, "laplace").loglik == pytest.approx(
        fit.loglik, abs=1e-4
    )


@pytest.mark.filterwarnings("ignore::hlcore.HlcoreWarning")  # under any later version
def test_a_checkpoint_of_format_2_resumes(tmp_path):
    checkpoint = shutil.copy(KEPT / "study-format-2.checkpoint.jsonl", tmp_path)
    stored = [json.loads(line) for line in Path(checkpoint).read_text().splitlines()[1:]]
    study = hlcore.read_study(KEPT / "study-format-1.toml")
    rows = hlcore.run_study(study, checkpoint=checkpoint, workers=1).query("parameter == 'k'")
    assert rows["upper"].tolist()[:3] == [record["estimate"]["k"][3] for record in stored]
    assert len(rows) == 4


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    """It holds three of the study's four replicas, so its model and study files must open too."""
    checkpoint = shutil.copy(KEPT / "study-format-1.checkpoint.jsonl", tmp_path)
    stored = [json.loads(line) for line in Path(checkpoint).read_text().splitlines()[1:]]
    study = hlcore.read_study(KEPT / "study-format-1.toml")
    with pytest.warns(hlcore.HlcoreWarning) as caught:
        results = hlcore.run_study(study, checkpoint=checkpoint, workers=1)
    codes = [warning.message.code for warning in caught]
    assert codes == ["checkpoint_is_large_sample", "checkpoint_of_another_release"]
    rows = results.query("parameter == 'k'")
    assert ((rows["upper"] - rows["estimate"]) / rows["std_error"]).tolist() == pytest.approx(
        [1.959964] * 4
    )
    assert set(results["verdict"]) == {"converged"}
    assert results.query("parameter == 'k'")["estimate"].tolist()[:3] == [
        record["estimate"]["k"][0] for record in stored
    ]
    assert results.groupby("replica")["converged"].all().tolist() == [True] * 4


def test_a_truncated_or_damaged_file_gets_a_clear_error(tmp_path):
    content = (KEPT / "fit-format-1.hlfit").read_bytes()
    for broken in (
        b"",
        content[:100],
        content[:-1],
        content[:200] + bytes(50) + content[250:],
        b"id,time\n",
    ):
        (tmp_path / "f.hlfit").write_bytes(broken)
        with pytest.raises(hlcore.InputError, match="truncated or damaged"):
            hlcore.load(tmp_path / "f.hlfit")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 99}, "format 99.*Upgrade hlcore"), ({"data": {}}, "damaged")],
)
def test_a_newer_or_inconsistent_file_gets_a_clear_error(tmp_path, change, message):
    with (
        zipfile.ZipFile(KEPT / "fit-format-1.hlfit") as old,
        zipfile.ZipFile(tmp_path / "f.hlfit", "w") as new,
    ):
        for name in old.namelist():
            content = old.read(name)
            new.writestr(
                name, json.dumps(json.loads(content) | change) if name == "fit.json" else content
            )
    with pytest.raises(hlcore.InputError, match=message):
        hlcore.load(tmp_path / "f.hlfit")


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "f.hlfit").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(hlcore.InputError, match="No space left"):
        albi_fit().save(tmp_path / "f.hlfit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_writing_over_a_file_keeps_its_permissions(tmp_path, mode):
    path = tmp_path / "private"
    for write in (albi_fit().save, lambda path: hlcore.write_csv(albi_fit().table(), path)):
        path.write_bytes(b"old")
        path.chmod(mode)
        os.utime(path, (0, 0))
        kept = path.stat().st_mode  # as far as this system has modes
        write(path)
        assert (path.stat().st_mode, path.stat().st_mtime > 0) == (kept, True)


def test_a_fit_of_format_2_opens_whole():
    """It is by SAEM, and has a start, a lag, a steady state, a prior and values that are logs."""
    fit = hlcore.load(KEPT / "fit-format-2.hlfit")
    recorded = json.loads((KEPT / "fit-format-2.json").read_text())
    for name, prior in recorded["fit"]["priors"].items():  # that release took it from the sandwich
        prior["from_data"] = fit.priors().loc[name, "from_data"]
    assert fit.to_dict().items() >= recorded["fit"].items()
    assert fit.predictions()["individual"].tolist() == pytest.approx(recorded["individual"], 1e-5)
    assert fit.draws().mean().tolist() == pytest.approx(recorded["mean_draws"], 1e-12)
    assert hlcore.read_model(KEPT / "model-release-0.2.toml") == fit.model
    assert np.isfinite(hlcore.profile_intervals(fit, "k").to_numpy()).all()


def test_a_posterior_of_format_3_opens_whole():
    """It has occasions, a class, Student errors, a prior and an endpoint."""
    fit = hlcore.load(KEPT / "fit-format-3-posterior.hlfit")
    recorded = json.loads((KEPT / "fit-format-3-posterior.json").read_text())
    found, expected = (pd.json_normalize(k).iloc[0] for k in (fit.to_dict(), recorded["fit"]))
    # Summaries are computed on opening, and SciPy 1.11 has a prior's t quantiles to 8 digits only.
    for key, value in expected.items():
        assert found[key] == (pytest.approx(value, 1e-8) if isinstance(value, float) else value)
    assert fit.posterior().iloc[-1].to_dict() == recorded["last_draw"]
    assert fit.predictions()["individual"].tolist() == pytest.approx(recorded["individual"], 1e-5)
    assert fit.classes()["slow"].tolist() == pytest.approx(recorded["classes"], abs=1e-4)
    assert hlcore.read_model(KEPT / "model-release-0.3.toml") == fit.model
