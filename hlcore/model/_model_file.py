"""The TOML form of a model."""

import re

from hlcore._errors import ModelError
from hlcore._files import FilePath, read_toml
from hlcore.model._model import Model
from hlcore.model._syntax import Place
from hlcore.model._system import UnusedParameterError


def read_model(path: FilePath) -> Model:
    """Read a model file. Raises `ModelError`, naming the key or the line, if it is malformed."""
    tables, source = read_toml(path, ModelError)
    try:
        return Model.from_dict(tables)
    except UnusedParameterError as error:
        name = error.parameter
        found = re.search(rf"^\s*(?:\[parameters\.)?({re.escape(name)})\s*[=.\]]", source, re.M)
        if not found:
            raise
        raise Place(str(path), source, found.start(1)).error(
            f"Nothing uses the parameter {name!r}", "Use it in an equation, or remove it."
        ) from None
