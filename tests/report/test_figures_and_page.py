"""Figures and the report."""

import base64
import csv
from dataclasses import replace
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from support.models import PAPER_TRUTH, line, one_arm
from support.trials import albi_fit, paper_trial

import hlcore
from hlcore import InputError
from hlcore.kernel import _solver


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


PLOTS = [
    "subjects",
    "population",
    "vpc",
    "observed",
    "residuals",
    "random_effects",
    "influence",
    "history",
    "bootstrap",
]


def subject_of(plot):
    if plot == "identifiability":
        return hlcore.identifiability(albi_fit())
    if plot == "tau_sweep":
        return hlcore.tau_sweep(PAPER_TRUTH, paper_trial(), [0.2, 0.3])
    if plot == "power":
        return hlcore.power_curve(
            hlcore.Study(
                truth=line(), design=one_arm(5, range(5)), replicas=3, contrasts=["slope"]
            ),
            [6, 9],
            workers=1,
        )
    return albi_fit()


@pytest.mark.parametrize("plot", [*PLOTS, "identifiability", "tau_sweep", "power"])
def test_each_figure_returns_its_axes_or_takes_them(plot):
    draw, subject = getattr(hlcore, f"plot_{plot}"), subject_of(plot)
    axes = draw(subject)
    assert all(panel.has_data() for panel in axes)
    given = Figure().subplots(len(axes), squeeze=False)
    assert list(draw(subject, ax=given)) == list(given.ravel())
    assert len(pyplot.get_fignums()) == 1


def test_subjects_are_paged_with_censoring_and_treatment_marked():
    axes = hlcore.plot_subjects(albi_fit(), page=4)
    assert [panel.get_title() for panel in axes] == [f"subject P0{k}" for k in range(37, 41)]
    assert axes[0].get_ylabel() == "rna (copies/mL)"
    assert {" below the limit", " on treatment"} <= {
        text.get_text() for text in axes[0].figure.legends[0].get_texts()
    }
    with pytest.raises(InputError, match="the last is 4"):
        hlcore.plot_subjects(albi_fit(), "V", page=5)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


SCRIPT, DOLLARS, FORMULA = "<script>alert(1)</script>", r"$\oops{$", "=cmd|' /C calc'!A0"


@pytest.fixture(scope="module")
def hostile_fit():
    frame = (
        hlcore.simulate(line(), one_arm(6, range(5)), seed=1).to_frame().drop(columns="observable")
    )
    frame["id"] = frame["id"].replace({"P001": SCRIPT, "P002": DOLLARS, "P003": FORMULA})
    frame["arm"] = np.where(frame.index % 10 < 5, SCRIPT, DOLLARS)
    frame[FORMULA] = frame[DOLLARS] = frame.index // 5
    tables = line().to_dict()
    tables["observations"] = {SCRIPT + DOLLARS: tables["observations"]["y"] | {"unit": DOLLARS}}
    tables["data"] = {"time_unit": DOLLARS}
    model = hlcore.Model.from_dict(tables)
    return hlcore.fit(model, hlcore.read_data(frame, model), bootstrap=5, seed=1)


def test_the_report_is_self_contained_in_order_and_keeps_text_plain(hostile_fit, tmp_path):
    hlcore.write_report(hostile_fit, tmp_path / "r.html", title=SCRIPT)
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "iframe", "a"} & {tag for tag, _ in page.tags}
    images = [
        attributes["src"].removeprefix("data:image/png;base64,")
        for tag, attributes in page.tags
        if tag == "img"
    ]
    assert len(images) == 10
    assert all(base64.b64decode(image).startswith(b"\x89PNG") for image in images)
    places = [
        page.text.index(word)
        for word in (
            "Converged",
            "Estimates",
            "Figures",
            "Model\n",
            "Data\n",
            "Versions",
            "bootstrap 1",
        )
    ]
    assert places == sorted(places)
    assert SCRIPT + DOLLARS in page.text
    assert "These curves use the corrected estimates" in page.text
    assert not pyplot.get_fignums()


def test_figures_and_notebooks_keep_text_plain(hostile_fit):
    figure = hlcore.plot_subjects(hostile_fit)[0].figure
    figure.canvas.draw()  # mathematics that is not escaped would fail here
    assert "subject " + DOLLARS.replace("$", r"\$") in {
        text.get_text() for text in figure.findobj(Text)
    }
    notebook = Page(hostile_fit._repr_html_())
    assert {tag for tag, _ in notebook.tags} == {
        "div",
        "p",
        "br",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
    }
    assert SCRIPT in notebook.text


def test_spreadsheets_keep_text_plain_and_numbers_as_they_are(hostile_fit, tmp_path):
    hlcore.write_csv(hlcore.random_effects(hostile_fit), tmp_path / "t.csv")
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as stream:
        cells = [cell for row in csv.reader(stream) for cell in row]
    assert cells.count("'" + FORMULA) == 2
    assert not any(cell.startswith("=") for cell in cells)
    assert pd.read_csv(tmp_path / "t.csv")["b_level"].min() == pytest.approx(
        hostile_fit.subjects()["b_level"].min()
    )


def test_a_fit_that_failed_still_gets_a_report_that_says_so(tmp_path):
    model = replace(line(), observations={"y": {"predict": "level + slope", "sigma": 1}})
    with pytest.warns(hlcore.HlcoreWarning):
        fit = hlcore.fit(model, hlcore.simulate(model, one_arm(4, range(4)), seed=1))
    hlcore.write_report(fit, tmp_path / "r.html")
    text = Page((tmp_path / "r.html").read_text(encoding="utf-8")).text
    assert (
        text.index("cannot identify level, slope") < text.index("Fixing") < text.index("Estimates")
    )


def test_a_build_with_one_lane_says_so(monkeypatch, tmp_path):
    fit = hlcore.fit(line(), hlcore.simulate(line(), one_arm(4, range(4)), seed=1))
    monkeypatch.setattr(_solver, "_core", SimpleNamespace(lanes=lambda code: int(code == 0)))
    assert hlcore.instruction_sets() == ["scalar"]
    assert hlcore.Solver(instruction_set="scalar") == hlcore.Solver(instruction_set="baseline")
    hlcore.write_report(fit, tmp_path / "r.html")
    assert "on the slow path" in (tmp_path / "r.html").read_text(encoding="utf-8")
