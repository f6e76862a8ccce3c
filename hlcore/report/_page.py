"""The report: one self-contained HTML page, with no script and no use of the network."""

import base64
import functools
import io
import math
import platform
from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hlcore import _checks as check
from hlcore._errors import InputError, listed
from hlcore._files import FilePath, check_writable, write_atomically
from hlcore._random import Seed, as_seed
from hlcore._text import figure, html_table
from hlcore._version import __version__
from hlcore.data._describe import observable_rows
from hlcore.diagnostics._identifiability import identifiability
from hlcore.diagnostics._residuals import residuals
from hlcore.diagnostics._subject_tables import influence
from hlcore.diagnostics._vpc import differs_within_groups, vpc
from hlcore.kernel._solver import SCALAR, instruction_sets
from hlcore.model._hazards import EVENT_FREE
from hlcore.model._model import compiled, with_predicted_values
from hlcore.model._model_file import as_toml
from hlcore.model._observation import is_continuous
from hlcore.report import _plot_curves, _plot_diagnostics, _plot_estimation, _plot_posterior
from hlcore.report._grid import lay_out
from hlcore.report._style import SIZE_TO_FIT
from hlcore.results import _summary
from hlcore.results._draws import best_model
from hlcore.results._fit import Fit
from hlcore.results._record import is_likelihood, workings

_PER_PAGE = 12
_MOST_SUBJECT_FIGURES = 4
_DPI = 110
_SLOW_BUILD = (
    "This build of hlcore is on the slow path: it solves one subject at a time. "
    "Install a wheel, or build it with clang or gcc."
)
_CSS_PIXELS_PER_INCH = 88
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(
    fit: Fit,
    path: FilePath,
    *,
    title: str = "hlcore report",
    by: str | None = None,
    seed: Seed = 0,
    threads: int | None = None,
) -> None:
    """Write the verdict, the estimates, the diagnostics and the model as one HTML page.

    Parameters
    ----------
    fit : Fit
        What `fit`, `evaluate` or `load` returned.
    path : path
        The file.
    title : str, default "hlcore report"
        The heading of the page.
    by : str, optional
        The column that defines the arms. If left out, it is a column named like an arm, or else the
        columns of the treatment effects.
    seed : int, Generator, SeedSequence or None, default 0
        The same seed gives the same result. With None, one is drawn.
    threads : int, optional
        The number of threads. If left out, the CPUs that the process may use, capped by
        OMP_NUM_THREADS.
    """
    check.instance(fit, "fit", Fit)
    check_writable(path)
    if by is not None:
        check.choice(by, "column", fit.data.covariates)
    seed = as_seed(seed)
    influences, (endpoints, caveats) = influence(fit), _summary.endpoint_rows(fit, 0.95)
    findings, identifiability_table = _findings(fit, influences)
    body = [
        f"<h1>{escape(title)}</h1>",
        _paragraph(_summary.heading(fit)),
        '<div class="verdict">' if fit.converged else '<div class="verdict failed">',
        f"<p><strong>{escape(fit.message)}</strong></p>",
        _bullets([*_summary.all_notes(fit), *fit.data.notes, *findings]) + "</div>",
        "<h2>Estimates</h2>",
        _table(_summary.estimate_rows(fit, 0.95)),
        *map(_paragraph, _summary.remarks(fit)),
        *(["<h2>Endpoints</h2>", _table(endpoints)] if endpoints else []),
        *map(_paragraph, caveats),
        "<h2>Figures</h2>",
        *_figures(fit, by, seed, threads, identifiability_table, influences),
        "<h2>Model</h2>",
        _paragraph("With the estimates as its values."),
        f"<pre>{escape(as_toml(fit.model))}</pre>",
        "<h2>Data</h2>",
        _table(observable_rows(fit.data)),
        _bullets(f"Skipped: {count:,} ({reason})." for reason, count in fit.data.skipped.items()),
        "<h2>Versions and seeds</h2>",
        *map(_paragraph, _provenance(fit, seed)),
    ]
    css = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{css}</style>"
    )
    page = "\n".join(
        ["<!DOCTYPE html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>\n"]
    )
    write_atomically(path, page.encode(errors="replace"))


def _findings(fit: Fit, influences: Any) -> tuple[list[str], Any]:
    findings, table = [], identifiability(fit)
    for name, row in table[table["fix"]].iterrows():
        if name not in fit.at_boundary:
            findings.append(
                f"The data cannot see the change ({row['direction']}) on the link scale. Fixing "
                f"{name} removes it."
            )
    if len(weak := table.index[table["status"] == "weak"]):
        findings.append(f"The data say little about {listed(weak, 10)}.")
    if len(influential := influences.query("influential")):
        findings.append(f"The most influential subjects: {listed(influential.index)}.")
    return findings, table


def _figures(
    fit: Fit, by: str | None, seed: int, threads: int | None, identified: Any, influences: Any
) -> Iterator[str]:
    observables, is_large = list(fit.model.observations), fit.data.n_observations > 20_000
    # Each table is computed once, inside a section, so that a failure costs that section alone.
    residual_table = functools.cache(
        lambda: residuals(fit, 200 if is_large else 500, seed=seed, threads=threads)
    )

    @functools.cache
    def vpc_table(corrected: bool) -> Any:
        how = {"simulations": 100 if is_large else 300, "seed": seed, "threads": threads}
        return vpc(fit, by, prediction_corrected=corrected, **how)  # type: ignore[arg-type]

    penalty = " The simulations take the penalty tau as the true spread." * (not is_likelihood(fit))
    corrected = (
        " These curves use the corrected estimates, and the subjects' panels the uncorrected ones."
    ) * (best_model(fit) is not fit.model)

    yield _section(
        "Population curves",
        "The typical subject, with 95% bands." + corrected,
        lambda ax: _plot_curves.plot_population(fit, by=by, ax=ax),
    )
    pages = min(
        math.ceil(fit.data.n_subjects / _PER_PAGE),
        max(_MOST_SUBJECT_FIGURES // len(observables), 1),
    )
    shown = min(pages * _PER_PAGE, fit.data.n_subjects)
    caption = (
        f"The first {shown} of {fit.data.n_subjects:,} subjects; hlcore.plot_subjects draws any "
        "other, and the states."
    )
    for name in observables:
        curve = name + EVENT_FREE if name in compiled(fit.model).events else name
        draws = [
            functools.partial(_plot_curves.plot_subjects, fit, curve, page=page + 1)
            for page in range(pages)
        ]
        yield _section(f"Subjects: {name}", caption if shown < fit.data.n_subjects else "", *draws)
    for name in observables:
        yield _section(
            f"Visual predictive check: {name}",
            "What was observed should lie within the bands, which hold 90% of simulated trials."
            + penalty,
            lambda ax, name=name: _plot_curves.plot_vpc(fit, name, table=vpc_table(False), ax=ax),
        )
    continuous = [k for k in observables if is_continuous(fit.model.observations[k])]
    for name in continuous if differs_within_groups(fit, by) else ():
        yield _section(
            f"Prediction-corrected visual predictive check: {name}",
            "Subjects differ in dose or covariates, so each value is first scaled to the typical "
            "prediction of its bin.",
            lambda ax, name=name: _plot_curves.plot_vpc(fit, name, table=vpc_table(True), ax=ax),
        )
    if with_predicted_values(fit.model):
        yield _section(
            "Observed against predicted",
            "Censored values stand at their limit.",
            lambda ax: _plot_diagnostics.plot_observed(fit, table=residual_table(), ax=ax),
        )
    kinds, caption = (
        ["iwres", "cwres", "npde"],
        (
            "Under the model, NPDE are standard normal with no trend, and conditional weighted "
            "residuals (CWRES) nearly so. Individual ones (IWRES) are somewhat narrower."
        ),
    )
    if not compiled(fit.model).is_plainly_normal:
        kinds, caption = (
            ["iwres", "npde"],
            (
                "These are randomised quantile residuals. Under the model, NPDE are standard "
                "normal, and "
                "individual ones (IWRES) somewhat narrower. An event's rise with its own time."
            ),
        )
    yield _section(
        "Residuals",
        caption + penalty,
        lambda ax: _plot_diagnostics.plot_residuals(
            fit, table=residual_table(), kinds=kinds, ax=ax
        ),
    )
    if fit.model.random_effects:
        caption = (
            "Modes shrink towards 0, so they spread less than tau."
            if workings(fit).sampling is None
            else "Each subject shows one draw given its data, so they should spread as tau."
        ) + " A trend with a covariate suggests an effect."
        yield _section(
            "Random effects", caption, functools.partial(_plot_diagnostics.plot_random_effects, fit)
        )
    if fit.estimates:
        yield _section(
            "Identifiability",
            "From the expected information.",
            functools.partial(_plot_diagnostics.plot_identifiability, identified),
        )
    if any(error > 0 for error in fit.std_errors.values()):
        yield _section(
            "Influential subjects",
            "About how far the estimates would move without each.",
            functools.partial(_plot_diagnostics.draw_influence, influences),
        )
    if fit.corrected is not None:
        yield _section(
            "Bootstrap",
            "The correction mirrors the replicas' mean about the estimate.",
            functools.partial(_plot_estimation.plot_bootstrap, fit),
        )
    if workings(fit).posterior is not None:
        yield _section(
            "Posteriors and priors",
            "Parameters and effects are on the link scale. Where the two are alike, the data say "
            "little.",
            functools.partial(_plot_posterior.plot_posterior, fit),
        )
        yield _section(
            "Traces",
            "The chains should look alike, with no trend.",
            functools.partial(_plot_posterior.plot_traces, fit),
        )
        return
    caption = (
        "Parameters and effects are on the link scale."
        + " The first phases climb the h-likelihood." * fit.settings.estimator.integrates
        + " While SAEM runs, the log-likelihood is only a rough guide."
        * (workings(fit).sampling is not None)
    )
    yield _section(
        "The optimizer's path", caption, functools.partial(_plot_estimation.plot_history, fit)
    )


def _section(heading: str, caption: str, *draws: Callable[..., Any]) -> str:
    try:
        first, *others = (_image(draw, heading) for draw in draws)
    except InputError as error:
        first, others = _paragraph(f"This figure could not be drawn. {error}"), []
    more = f"<details><summary>More subjects</summary>{''.join(others)}</details>" * bool(others)
    return f'<h3>{escape(heading)}</h3><p class="caption">{escape(caption)}</p>{first}{more}'


def _image(draw: Callable[..., Any], description: str) -> str:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure  # and not pyplot, which keeps global state

    canvas, png = Figure(dpi=_DPI), io.BytesIO()
    canvas.set_layout_engine("none")  # whatever the user's settings say
    canvas.set_label(SIZE_TO_FIT)
    draw(ax=canvas)
    lay_out(canvas)
    FigureCanvasAgg(canvas).print_png(
        png, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    source, width = (
        base64.b64encode(png.getvalue()).decode(),
        round(canvas.get_figwidth() * _CSS_PIXELS_PER_INCH),
    )
    return f'<img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{source}">'


def _provenance(fit: Fit, seed: int) -> list[str]:
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "matplotlib")
    )
    fastest = instruction_sets()[-1]
    seeds = {
        "fit": fit.seed,
        "bootstrap": fit.corrected and fit.corrected.seed,
        "diagnostics": seed,
    }
    return [
        f"Fitted by hlcore {fit.version} with the {fit.settings.solver.method} solver at rtol "
        f"{figure(fit.settings.solver.rtol, 1)}.",
        f"Reported by hlcore {__version__} on Python {platform.python_version()}, {libraries}.",
        _SLOW_BUILD if fastest == SCALAR else f"This machine's kernel runs on {fastest} vectors.",
        "Seeds: "
        + ", ".join(f"{name} {value}" for name, value in seeds.items() if value is not None)
        + ".",
    ]


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _bullets(items: Iterable[str]) -> str:
    bullets = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f"<ul>{bullets}</ul>" if bullets else ""


def _table(rows: Sequence[Sequence[str]]) -> str:
    return f'<div class="scroll">{html_table(rows)}</div>'
