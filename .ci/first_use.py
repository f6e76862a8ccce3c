"""What an installed hlcore must do with no compiler: the demo, a written model and a posterior.

Given the path of a fit, it saves its own there. If that exists, as from another platform, it must
open and agree instead.
"""

import contextlib
import io
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import hlcore
from hlcore.cli import main

os.environ["PATH"] = os.path.dirname(sys.executable)
warnings.simplefilter("error", hlcore.HlcoreWarning)  # as where no machine code can be made
print(sys.version, hlcore.instruction_sets())
assert hlcore.instruction_sets() != ["scalar"]

with tempfile.TemporaryDirectory() as folder:
    report = Path(folder, "demo.html")
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["demo", "--bootstrap", "20", "--report", str(report)]) == 0
    assert report.stat().st_size

model = hlcore.library_model("hepatitis_c")
data = hlcore.simulate(model, hlcore.library_design("hepatitis_c"), seed=1)
fit = hlcore.fit(model, data, "laplace")
assert fit.converged
print(f"The written model's log-likelihood is {fit.loglik:.9f}.")

model = hlcore.library_model("pk_one_compartment")
data = hlcore.simulate(model, hlcore.library_design("pk_one_compartment").with_size(12), seed=1)
assert hlcore.fit(model, data, "bayes", seed=1).converged

for path in map(Path, sys.argv[1:]):
    if not path.exists():
        fit.save(path)
    other = hlcore.load(path)
    assert abs(other.loglik - fit.loglik) < 1e-5
    np.testing.assert_allclose(
        other.predictions()["individual"], fit.predictions()["individual"], rtol=1e-4
    )
    print(f"It agrees with {path.name}.")
