"""Runs the benchmarks, and prints Markdown tables."""

import argparse
import compileall
import functools
import platform
import tempfile
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from benchmarks import contenders as c
from benchmarks import factors as f
from benchmarks import first_answer, scale
from benchmarks import jackknife as j
from benchmarks.deletion import every_case, every_group, fit_alone, mixed_fit, worst_error
from benchmarks.measure import ROOT, measure, whole_process

LARGE = (10**6, 20)
GEESE = f"""
import pandas as pd
geese = pd.read_csv({str(ROOT / "jaxinfluence" / "datasets" / "geese.csv")!r})
x, y = geese["obs1"].to_numpy(), geese["photo"].to_numpy()
"""
OUR_SCRIPT = """
import jax.numpy as jnp, numpy as np, jaxinfluence as ji
def loglik(theta, omega):
    resid = y - theta["beta"][0] - theta["beta"][1] * x
    return -0.5 * jnp.sum(jnp.log(theta["sigma2"] / omega) + omega * resid**2 / theta["sigma2"])
fit = ji.fit(loglik, {"beta": [0, 1], "sigma2": 1}, np.ones(45), bounds={"sigma2": (0, None)})
print(*ji.local_influence(fit, of="beta").individual)
"""
THEIR_SCRIPT = """
import statsmodels.api as sm
influence = sm.OLS(y, sm.add_constant(x)).fit().get_influence()
print(*4 * influence.cooks_distance[0] * (1 - influence.hat_matrix_diag) ** 2 * 45 / 43)
"""


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def figures(measured):
    if np.isnan(measured.peak):
        return f"{measured.cold:.3g} s"
    return f"{measured.cold:.3g} s, {measured.warm:.3g} s, {measured.peak:.2f} GB"


def compare(job, ours, peer, target, cold=False, tolerance=1e-6):
    """`target` is the least speed-up, or if below 1 the reciprocal of the most slow-down."""
    np.testing.assert_allclose(ours.answer, peer.answer, tolerance, tolerance, err_msg=job)
    ratio = peer.cold / ours.cold if cold else peer.warm / ours.warm
    if target < 1:
        found, wanted = f"{1 / ratio:.2f}× the time", f"at most {1 / target:g}×"
    else:
        found, wanted = f"{ratio:.1f}× faster", f"{target:g}×"
    row(
        job,
        figures(ours),
        figures(peer),
        found,
        wanted + ("" if ratio >= target else ", **missed**"),
    )


@functools.cache
def headline():
    return measure(c.fit_cases, *LARGE, processes=3)


def seasonal():
    ours, theirs = measure(c.seasonal_leave_out), measure(c.statsmodels_seasonal_refits, repeats=1)
    compare("seasonal `leave_out`; statsmodels refits", ours, theirs, 20, tolerance=2e-3)


def mixed():
    for method, reml in (("ML", False), ("REML", True)):
        ours = measure(c.mixed_deletion, 100, 6, reml)
        theirs = measure(c.statsmodels_mixed_refits, 100, 6, reml, repeats=1)
        compare(f"mixed deletion by {method}; `MixedLM` refits", ours, theirs, 20, tolerance=2e-3)


def peers():
    header("job, and peer", "ours: cold, warm, peak", "peer: cold, warm, peak", "ratio", "target")
    ours, theirs = headline(), measure(c.statsmodels_logit, *LARGE, repeats=2, processes=3)
    compare("logistic fit and curvature; statsmodels", ours, theirs, 12)
    compare("the same; NumPy by hand", ours, measure(c.numpy_by_hand, *LARGE), 1.5)
    compare("the same, first call; statsmodels", ours, theirs, 2.5, cold=True)
    compare(
        "the same by `fit`; `fit_cases`",
        measure(c.fit_with_omega, *LARGE, processes=3),
        ours,
        1 / 2.5,
    )
    compare("the same by `glm`; `fit_cases`", measure(c.glm, *LARGE, processes=3), ours, 1 / 1.5)
    theirs = measure(c.statsmodels_summary_frame, 3000, 10, repeats=3)
    compare("`classical`; `summary_frame`", measure(c.classical, 3000, 10), theirs, 100)
    theirs = measure(c.statsmodels_arima_refits, repeats=3)
    # statsmodels stops its search at about three digits.
    compare("`leave_out`; statsmodels refits", measure(c.leave_out), theirs, 20, tolerance=2e-3)
    seasonal()
    mixed()
    ours, theirs = whole_process(GEESE + OUR_SCRIPT), whole_process(GEESE + THEIR_SCRIPT)
    compare("geese script; statsmodels script", ours, theirs, 1 / 2, cold=True)


def first():
    compileall.compile_dir(ROOT / "jaxinfluence", quiet=1)  # as installing does, for both sides
    header("whole process, and peer", "ours", "peer", "ratio", "target")
    theirs = whole_process(first_answer.GEESE + first_answer.THEIR_REPORT, 5)
    ours = whole_process(first_answer.GEESE + first_answer.OUR_REPORT, 5)
    compare("regression report, n = 45; statsmodels script", ours, theirs, 1 / 2, cold=True)
    ours = whole_process(first_answer.OUR_SERIES, 3)
    theirs = replace(theirs, answer=first_answer.series_answer())
    job = "ARMA fit, portmanteau and report, n = 98; the same script"
    compare(job, ours, theirs, 1 / 4, cold=True, tolerance=2e-3)
    header("up to three rows more or fewer", "data sets that compile nothing")
    for kind in ("regression", "series"):
        counts = measure(first_answer.nearby_compilations, kind, repeats=0).answer
        row(kind, f"{np.sum(counts == 0)} of {len(counts)}")


def deletion():
    header("job, and peer", "ours: cold, warm, peak", "peer: cold, warm, peak", "ratio", "target")
    ours, theirs = measure(c.deletion, 2000, 10), measure(c.statsmodels_refits, 2000, 10, repeats=3)
    compare("exact deletion, n = 2,000; statsmodels refits", ours, theirs, 20, tolerance=1e-8)
    header("every case, p = 20", "cold, warm, peak", "µs a case", "error", "ratio", "target")
    last = np.inf
    for n in (10**5, 10**6):
        ours, fit = measure(every_case, n, 20, repeats=3), measure(fit_alone, n, 20)
        error, fits, each = worst_error(n, 20, ours.answer), ours.warm / fit.warm, ours.warm / n
        assert error < 1e-10, f"a refit is off by {error:.1e} standard errors"
        met = fits <= 12 and ours.peak < 3 and each <= 1.2 * last
        target = "12 fits, 3 GB, linear" + ("" if met else ", **missed**")
        cells = figures(ours), f"{each * 1e6:.1f}", f"{error:.0e} se", f"{fits:.1f} fits' time"
        row(f"n = {n:,}", *cells, target if n == LARGE[0] else "")
        last = each


def groups():
    header("every group, binary mixed", "cold, warm, peak", "ms a group", "ratio", "target")
    last = np.inf
    for count in (1_000, 4_000, 16_000):
        ours, fit = measure(every_group, count, repeats=2), measure(mixed_fit, count, repeats=2)
        assert ours.answer.max() < 1e-8, (
            f"a refit is off by {ours.answer.max():.1e} standard errors"
        )
        fits, each = ours.warm / fit.warm, ours.warm / count
        target = "30 fits, linear" + ("" if fits <= 30 and each <= 1.2 * last else ", **missed**")
        row(
            f"{count:,} groups of 10",
            figures(ours),
            f"{each * 1e3:.2f}",
            f"{fits:.1f} fits' time",
            target,
        )
        last = each


def cox():
    header("job, and peer", "ours: cold, warm, peak", "peer: cold, warm, peak", "ratio", "target")
    theirs = measure(c.statsmodels_cox_refits, 300, 5, repeats=1)
    compare("Cox deletion; `PHReg` refits", measure(c.cox_deletion, 300, 5), theirs, 20)


def factors():
    header("job, and peer", "ours: cold, warm, peak", "peer: cold, warm, peak", "ratio", "target")
    ours, theirs = measure(f.fit_and_influence), measure(f.pyfixest_fit)
    compare(
        "10⁴ levels: fit, curvature, deletion; pyfixest's fit", ours, theirs, 1 / 10, False, 1e-9
    )
    row(
        "the same, peak memory",
        f"{ours.peak:.2f} GB",
        "",
        "",
        "2 GB" + ", **missed**" * (ours.peak >= 2),
    )
    compare("`drop_to_flip` there; our fit", measure(f.flip, repeats=2), measure(f.fit), 1 / 50)


def jackknife():
    header("job, and peer", "ours: cold, warm, peak", "peer: cold, warm, peak", "ratio", "target")
    theirs = measure(j.pyfixest_crv3, "linear", repeats=2)
    compare("jackknife, linear; pyfixest's CRV3", measure(j.ours, "linear", repeats=2), theirs, 10)
    theirs = measure(j.statsmodels_loop, repeats=1)
    compare(
        "the same, logistic; statsmodels refits", measure(j.ours, "logistic", repeats=2), theirs, 10
    )
    # The peer refits here, for minutes, so each runs once.
    ours, theirs = (measure(one, "effects", repeats=0) for one in (j.ours, j.pyfixest_crv3))
    compare("linear with effects, first call; pyfixest's CRV3", ours, theirs, 10, cold=True)


def limit():
    n, p = LARGE
    one_pass, flops = (
        measure(scale.memory_pass, n, p).warm,
        2 * 2000**3 / measure(scale.matrix_product, 2000).warm,
    )
    # Copy 2, check 1, samples 1, gradients 4, Hessian 1, and the factor: summarised 1, used 1.
    passes, operations = 11, n * p * (4 * 4 + 5 * p + 2 * p + p + 4)
    least = passes * one_pass + operations / flops
    header("one pass over the data", "arithmetic", "the job needs", "least time", "ours")
    needs = f"{passes} passes, {operations / 1e9:.1f} Gflop"
    taken = f"{headline().warm:.2f} s ({headline().warm / least:.1f}×)"
    row(f"{one_pass * 1e3:.1f} ms", f"{flops / 1e9:.0f} Gflop/s", needs, f"{least:.2f} s", taken)


def growth():
    jobs = {
        "fit and curvature": (c.fit_cases, 10**7),
        "exact deletion of every case": (every_case, 10**6),
        "statsmodels: fit and Cook's distance": (c.statsmodels_logit, 10**6),
    }
    header("n (p = 20): warm, peak", *jobs)
    seconds = {job: {} for job in jobs}
    for n in (10**4, 10**5, 10**6, 10**7):
        cells = []
        for job, (contender, most) in jobs.items():
            if n <= most:
                found = measure(contender, n, 20, repeats=2)
                seconds[job][n] = found.warm
            cells.append(f"{found.warm:.3g} s, {found.peak:.2f} GB" if n <= most else "")
        row(f"{n:,}", *cells)
    scale.draw_growth(seconds, "growth.png")


def sizes():
    header("job", "first call", "peak memory", "target")

    def report(job, found, memory, most):
        row(
            job,
            f"{found.cold:.3g} s",
            f"{memory:.2f} GB",
            f"{most} GB" + ("" if memory < most else ", **missed**"),
        )

    with tempfile.TemporaryDirectory() as folder:
        scale.write_memory_maps(folder, 2 * 10**7, 20)
        found = measure(scale.streamed, folder, repeats=0)
    report("streamed, n = 2·10⁷, p = 20 (anonymous memory)", found, found.anonymous, 1.5)
    found = measure(scale.many_parameters, 20_000, 20_000, repeats=0)
    report("ridge logistic, n = p = 20,000", found, found.peak, 4)
    for groups in (10**4, 10**5):
        found = measure(scale.many_groups, groups, 10, repeats=0)
        report(f"mixed logistic, {groups:,} groups of 10 rows", found, found.peak, 3)
    found = measure(c.large_cox, 10**6, 5, repeats=0)
    report("Cox with strata and late entry, n = 10⁶, p = 5", found, found.peak, 3)
    for n in (5_000, 20_000):
        found = measure(scale.long_series, n, repeats=1)
        report(
            f"ARMA(1, 1) with Q, n = {n:,} (warm {found.warm:.2g} s)",
            found,
            found.peak,
            2,
        )


PARTS = {
    part.__name__: part
    for part in (peers, deletion, groups, first, cox, factors, jackknife, limit, growth, sizes)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}; by default all"
    )
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "statsmodels"))
    print(f"{scale.cores()} cores, Python {platform.python_version()}, {packages}")
    for name in chosen:
        PARTS[name]()
