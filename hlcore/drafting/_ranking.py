"""Tries the library's models that suit a file, and ranks them."""

import tomllib
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from hlcore._errors import InputError
from hlcore._files import FilePath
from hlcore.data._read import read_data
from hlcore.data._sources import KeptFile
from hlcore.drafting._adapt import Adapted, adapt
from hlcore.drafting._doses import dose_codes, has_doses
from hlcore.drafting._draft import Draft
from hlcore.drafting._layout import surveyed
from hlcore.drafting._markers import likeness
from hlcore.drafting._starts import some_subjects
from hlcore.estimation.methods._settings import Settings
from hlcore.inference._fitting import fit_quietly
from hlcore.kernel._threads import Poll, map_in_threads
from hlcore.model._model import Model, revised
from hlcore.model._observation import Observation
from hlcore.simulation._library import library_model, library_models

_FINALISTS, _SUBJECTS = 4, 32


class Tried(NamedTuple):
    name: str
    bic: float | None  # with random effects, for the finalists
    remark: str


def ranked(path: FilePath, settings: Iterable[str], threads: int) -> list[Tried]:
    """The best comes first. One curve through the data picks the finalists; SAEM orders them."""
    settings, path = list(settings), KeptFile(path)

    def adapted(name: str, _: Poll) -> Adapted | InputError:
        try:
            return adapt(name, path, settings)
        except InputError as error:
            return error

    def scored(name: str, poll: Poll) -> Tried:
        return Tried(name, *_scored(models[name], models[usable[0]], path, poll))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # each draft would repeat those of the file
        suitable = _suitable(path, settings)
        outcomes = dict(zip(suitable, map_in_threads(adapted, suitable, threads), strict=True))
        drafts = {name: k for name, k in outcomes.items() if isinstance(k, Adapted)}
        errors = {name: k for name, k in outcomes.items() if isinstance(k, InputError)}
        if not drafts:
            raise next(iter(errors.values()))
        names = sorted(drafts, key=lambda name: drafts[name].pooled_aic)
        usable = [name for name in names if drafts[name].obstacle is None]
        models = {k: Model.from_dict(tomllib.loads(drafts[k].text)) for k in usable[:_FINALISTS]}
        tried = map_in_threads(scored, list(models), threads)
    tried.sort(key=lambda each: (each.bic is None, each.bic))
    for name in (name for name in names if name not in models):
        obstacle = drafts[name].obstacle
        remark = str(obstacle).splitlines()[0] if obstacle else "its one curve fits less well"
        tried.append(Tried(name, None, remark))
    return tried + [Tried(k, None, str(error)) for k, error in errors.items()]


def _suitable(path: FilePath, settings: list[str]) -> list[str]:
    """Those of one marker, which is a drug where the file has doses. A file does not say which
    virus it is of, so the mechanistic models of one are left to be named."""
    draft = Draft({"data": {"time_unit": "days"}})
    for setting in settings:
        if setting.startswith("data."):
            draft.state(setting)
    survey = surveyed(path, draft)
    texts = [k for name in survey.columns for k in (name, *survey.labels(name)[:8])]
    named = [k for k in ("rna", "antibody") if any(likeness(text, k) for text in texts)]
    is_dosed = dose_codes(survey) is not None and "rna" not in named
    marker = "antibody" if named == ["antibody"] else "rna"

    def suits(model: Model) -> bool:
        if is_dosed:
            return has_doses(model)
        is_of_one_virus = marker == "rna" and bool(model.states)
        return list(model.observations) == [marker] and not is_of_one_virus

    return [name for name in library_models() if suits(library_model(name))]


def _scored(model: Model, like: Model, path: FilePath, poll: Poll) -> tuple[float | None, str]:
    """With the errors of the model `like`, so that the likelihoods are of the same values, and with
    no effects, which a few subjects could not show."""
    ((name, own),), (common,) = model.observations.items(), like.observations.values()
    observation: Observation = replace(common, predict=own.predict)
    try:
        parameters = {k: replace(p, effects={}) for k, p in model.parameters.items()}
        model = revised(model, parameters=parameters, observations={name: observation})
        data = some_subjects(model, read_data(path, model), _SUBJECTS)
        fit, _ = fit_quietly(model, data, Settings(method="saem"), 0, 0, 1, lambda _: poll())
    except InputError as error:
        return None, str(error)
    if not fit.converged:
        return None, fit.message
    return fit.bic, "its residuals show a trend" * any(k.observables for k in fit.trends())
