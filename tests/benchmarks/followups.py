"""What the further analyses of `analyze` cost, against the call that came before them."""

import jax
import numpy as np

import georddjax as gx
from tests.benchmarks.harness import Peer, compile_clock, report, timed
from tests.support import nyc_data
from tests.support.cases import data_path

MOST = 0.7  # of the time of `analyze`


def sensitivity():
    design = gx.Design.from_regions(*nyc_data.load(data_path("nyc")), "SchoolDist", 19, 27)
    before, result = timed(lambda: gx.analyze(design, "log_price", nyc_data.COVARIATES))
    with compile_clock() as compiling:
        seconds, found = timed(result.sensitivity)
    again, _ = timed(result.sensitivity)
    print("result.sensitivity() on NYC 19 and 27, with compiling")
    print(f"  compile {sum(compiling):.1f} s, a second call {again:.1f} s")
    print(f"  {seconds / before:.2f} times the time of analyze")
    report(Peer("the analyze before it", None, 1 / MOST), None, [(seconds, before)])
    check_against_the_pure_functions(result, found)


def check_against_the_pure_functions(result, found):
    model, arrays = result.model, result.arrays()
    cliff, border = gx.cliff(model, **arrays), (model, *arrays.values())
    np.testing.assert_allclose(cliff.mean, result.cliff["mean"], rtol=1e-8)
    np.testing.assert_allclose(np.sqrt(np.diagonal(cliff.cov)), result.cliff["sd"], rtol=1e-8)

    pure = gx.sensitivity(*border).elasticity
    for field in ("mean", "sd", "p_value"):
        used = [x for x in jax.tree.leaves(getattr(pure, field)) if x != 0]
        np.testing.assert_allclose(found.elasticities[field], used, rtol=1e-6, atol=1e-9)

    rows = found.profile.query("hyperparameter == 'kernel.lengthscale'")
    grid = gx.late_grid(*border, {"kernel.lengthscale": rows["value"].to_numpy()})
    np.testing.assert_allclose(rows["mean"], grid.effect.mean, rtol=1e-8)
    np.testing.assert_allclose(rows["log_likelihood"], grid.log_likelihood, rtol=1e-8)

    changes = np.sort(np.concatenate(gx.influence(*border)))
    np.testing.assert_allclose(np.sort(found.influence["influence"]), changes, atol=1e-10)
    np.testing.assert_allclose(found.overturn.cost, gx.overturn(*border).cost, rtol=1e-3)


BENCHMARKS = {"sensitivity": sensitivity}
