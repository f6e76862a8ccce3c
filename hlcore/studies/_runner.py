"""Runs a study's replicas through joblib, on local cores or a Dask cluster."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import pandas as pd

from hlcore import _checks as check
from hlcore._errors import InputError
from hlcore._files import FilePath
from hlcore._progress import progress_bar
from hlcore.kernel._threads import thread_count
from hlcore.studies._checkpoint import Checkpoint
from hlcore.studies._replica import ROW_FIELDS, Target, run_replica, targets
from hlcore.studies._study import Study, specification

_CONNECT_SECONDS = 10


def run_study(
    study: Study,
    *,
    checkpoint: FilePath | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Run the study, and return one row for each replica and each estimate or contrast.

    A replica that failed keeps its rows, with `converged` False and a `cause`. With a bootstrap,
    `estimate` is the corrected one. The result depends on neither `workers` nor `scheduler`,
    which is a Dask scheduler's address or a `distributed.Client`. Finished replicas go into
    `checkpoint` as they come, and are not run again.
    """
    reported = targets(
        check.instance(study, "study", Study, "Read a study file with hlcore.read_study.")
    )
    count = thread_count(None) if workers is None else check.whole(workers, "workers", 1)
    store = None if checkpoint is None else Checkpoint(checkpoint, specification(study))
    records = dict(store.records) if store else {}
    if pending := [number for number in range(study.replicas) if number not in records]:
        with (
            progress_bar(
                progress, "replicas", study.replicas, study.replicas - len(pending)
            ) as advance,
            _finished(pickle.dumps(study), pending, count, scheduler) as finished,
        ):
            for record in finished:
                records[record["replica"]] = record
                if store:
                    store.add(record)
                advance(1)
    return _frame([records[number] for number in range(study.replicas)], reported, study.level)


@contextmanager
def _finished(
    packed: bytes, numbers: Sequence[int], workers: int, scheduler: Any
) -> Iterator[Iterator[dict[str, Any]]]:
    import joblib

    with ExitStack() as stack:
        if scheduler is not None:
            client = (
                stack.enter_context(_connect(scheduler))
                if isinstance(scheduler, str)
                else scheduler
            )
            stack.enter_context(joblib.parallel_config(backend="dask", client=client))
            workers = -1
        # Each fit runs on one thread, and joblib holds its workers' BLAS to their share of cores.
        parallel = joblib.Parallel(n_jobs=workers, return_as="generator_unordered")
        yield stack.enter_context(
            closing(parallel(joblib.delayed(run_replica)(packed, k) for k in numbers))
        )


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: install hlcore's dask extra.") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as cause:
        raise InputError(f"Cannot reach the Dask scheduler at {address}: {cause}") from None


def _frame(
    records: Sequence[Mapping[str, Any]], reported: Sequence[Target], level: float
) -> pd.DataFrame:
    facts = ("cause", "iterations", "redraws", "bootstrap_failures")
    rows = [
        (
            record["replica"],
            *target,
            *record[target.kind].get(target.name, [None] * len(ROW_FIELDS)),
            record["cause"] is None,
        )
        + tuple(record[fact] for fact in facts)
        for record in records
        for target in reported
    ]
    frame = pd.DataFrame(
        rows, columns=["replica", "parameter", "kind", "truth", *ROW_FIELDS, "converged", *facts]
    )
    frame = frame.astype(dict.fromkeys(ROW_FIELDS, float))
    return frame.assign(cause=frame["cause"].fillna("").astype(str), level=level)
