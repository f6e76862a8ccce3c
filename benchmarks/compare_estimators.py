"""The comparison in docs/methods.md: corrected h-likelihood beside Laplace, on the same trials."""

import time

import pandas as pd

import hlcore
from hlcore.studies import _paper as paper

REPLICAS = 500
DESIGNS = {
    "paper": (paper.paper_model(paper.TRUTH, paper.CASES[1]), paper.paper_design()),
    "ALBI-like": (hlcore.library_model("hiv"), hlcore.library_design("hiv")),
}
ESTIMATORS = {"hlik, S = 50": {"bootstrap": 50}, "laplace": {"method": "laplace"}}

if __name__ == "__main__":
    for label, (truth, design) in DESIGNS.items():
        columns = {}
        for name, options in ESTIMATORS.items():
            study = hlcore.Study(truth=truth, design=design, replicas=REPLICAS, seed=1, **options)
            started = time.perf_counter()
            summary = hlcore.summarize_study(hlcore.run_study(study, workers=1))
            milliseconds = 1e3 * (time.perf_counter() - started) / REPLICAS
            print(
                f"{label}, {name}: {milliseconds:.0f} ms a trial, "
                f"{summary['convergence'].min():.1%} converged"
            )
            columns[name] = summary[["bias", "bias_mcse", "rmse", "coverage"]]
        print(pd.concat(columns, axis=1).round(3).to_string(), end="\n\n")
