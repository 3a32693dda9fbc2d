"""The options and the report of `torchsa hmm`. The two-state fit of Y has the LL -1.5597."""

import csv
import pathlib

import numpy as np
import pytest

from support import ROOT
from torchsa.models import HMM, RegressionEmission, load

Y = [1.1, 0.9, 1.3, 5.2, 4.8, 5.1, 4.6, 5.4]
SERIES = ROOT.parent / "shared" / "data" / "series"


@pytest.fixture(autouse=True)
def quick_plots(monkeypatch):
    figures = []
    monkeypatch.setattr("torchsa.trainers.running.plots.save_png", lambda f, _: figures.append(f))
    return figures


def table(name="f.csv", **columns):
    lines = [list(columns), *zip(*columns.values(), strict=True)]
    pathlib.Path(name).write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return name


def results(file):
    return list(csv.DictReader(pathlib.Path(file).read_text().splitlines()))


def test_time_sorts_a_batch_and_a_stream_refuses(cli, quick_plots):
    file = table(day=[f"2024-01-{d:02}" for d in range(16, 8, -1)], y=Y[::-1])
    assert "--time" in cli("hmm", file).err
    data = cli.json("hmm", file, "--time", "day", "--logdir", "a")
    assert data["log_likelihood"] == pytest.approx(-1.5597, abs=1e-4)
    assert [row["state"] for row in results("a/states.csv")] == list("11111000")
    quick_plots[-1].draw_without_rendering()
    assert "2024-Jan" in quick_plots[-1].axes[0].xaxis.get_offset_text().get_text()
    for stream in ["track"], ["hmm", "--online"]:
        assert "row 3" in cli.error(*stream, file, "--time", "day")


def test_ids_need_not_be_adjacent(cli):
    order = [0, 4, 1, 5, 2, 6, 3, 7]
    file = table(shop=["AB"[k // 4] for k in order], y=[Y[k] for k in order])
    done = cli("hmm", file, "--id", "shop", "--logdir", "a")
    assert "-2.946" in done.out and "next of B" in done.out and not done.err
    assert [row["state"] for row in results("a/states.csv")] == list("01010111")


def test_several_counts(cli):
    file = table(a=[0, 1, 0, 6, 7, 5, 8, 6], b=[9, 7, 8, 1, 0, 2, 1, 0])
    flags = "--column", "a", "--column", "b", "--emission", "poisson"
    data = cli.json("hmm", file, *flags)
    assert data["log_likelihood"] == pytest.approx(-25.2931, abs=1e-4)  # by hmmlearn
    assert np.allclose(data["emission"]["rate"], [[1 / 3, 8], [6.4, 0.8]], atol=1e-3)
    assert cli.json("hmm", file, *flags, "--online")["observations"] == 8


def test_warnings_name_the_true_cause(cli):
    file = table(c=Y, f=[1.8 * y + 32 for y in Y], sky=["rain"] * 4 + ["Rain"] + ["sun"] * 3)
    flags = "--column", "c", "--column", "f", "--emission", "gaussian-full"
    assert "column 'f' is a linear combination" in cli("hmm", file, *flags).err
    assert (
        "'Rain' and 'rain'" in cli("hmm", file, "--column", "sky", "--emission", "categorical").err
    )


def test_a_large_offset_keeps_its_digits(cli):
    near, far = table("near.csv", y=Y), table("far.csv", y=[y + 1_700_000_000 for y in Y])
    printed = cli("hmm", far).out
    assert "1700000001.1 (0.094" in printed and "1700000005.02 (0.128)" in printed
    assert "1700000001." in cli("track", far, "--step-size", 0.5, "--logdir", "far").out
    cli("track", near, "--step-size", 0.5, "--logdir", "near")
    near, far = (
        [
            float(row.split(";")[1])
            for row in pathlib.Path(name, "track.csv").read_text().split()[1:]
        ]
        for name in ("near", "far")
    )
    assert np.array(far) - 1_700_000_000 == pytest.approx(near, abs=1e-6)


def test_a_regression_is_saved_applied_and_learned_online(cli):
    emission = RegressionEmission([0, 4], [[0.5, 1], [-0.3, -2]], [0.5, 1])
    truth = HMM.from_probabilities(None, [[0.95, 0.05], [0.1, 0.9]], emission, lags=1)
    x = np.random.default_rng(0).normal(size=1500)
    file = table(y=truth.sample(1500, seed=0, covariates=x)[0].tolist(), x=x)
    flags = "--lags", 1, "--covariate", "x"
    data = cli.json("hmm", file, *flags, "--states", "1-2", "--logdir", "a")
    assert (data["states"], data["observations"], len(data["candidates"])) == (2, 1499, 2)
    errors = data["standard_errors"]["emission"]
    for name, true in emission.describe().items():
        assert (abs(np.array(data["emission"][name]) - true) < 4 * np.array(errors[name])).all()
    assert results("a/states.csv")[0]["state"] == "" and load("a/model.pt").lags == 1
    again = cli.json("hmm", file, "--covariate", "x", "--model", "a/model.pt")
    assert 0 < data["log_likelihood"] - again["log_likelihood"] < np.log(2) + 0.01
    online = cli.json("hmm", file, *flags, "--online")
    assert np.allclose(
        online["emission"]["coefficients"], emission.coefficients.tolist(), atol=0.15
    )
    assert "--covariate" in cli.error("hmm", file, "--column", "y", "--model", "a/model.pt")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--emission poisson --lags 1", ["poisson", "--lags"]),
        ("--column b --lags 1", ["--column", "--lags"]),
        ("--online --states 1-3", ["--online", "--states"]),
        ("--states 3-1", ["--states"]),
        ("--covariate same", ["constant"]),
        ("--lags 9", ["lags"]),
    ],
)
def test_what_cannot_be_fitted_is_named(cli, flags, words):
    file = table(a=[0, 1, 0, 6, 7, 5, 8, 6], b=Y, same=[3] * 8)
    message = cli.error("hmm", file, "--column", "a", *flags.split())
    assert all(word in message for word in words)


@pytest.mark.skipif(not SERIES.exists(), reason="the public series are not here")
@pytest.mark.parametrize(
    ("arguments", "log_likelihood", "errors"),
    [
        (
            "fedfunds --column fedfunds --lags 1 --emission gaussian-shared --stationary",
            -264.71069,
            {"mean": [0.11838, 0.28867], "coefficients": [[0.0185], [0.03372]]},  # Stata's
        ),
        (
            "geyser --column waiting --lags 2 --covariate duration --stationary",
            -1022.81972,
            {"mean": [7.223, 10.582], "std": [0.3631, 0.5662]},  # statsmodels'
        ),
        ("fedfunds --column fedfunds --lags 1 --emission student-t --states 1", -247.54187, {}),
        ("earthquakes --column count --emission poisson --states 1-3", -341.8787, {}),
    ],
)
@pytest.mark.slow
def test_published_fits(cli, arguments, log_likelihood, errors):
    name, *flags = arguments.split()
    data = cli.json("hmm", SERIES / f"{name}.csv", *flags)
    assert data["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-3)
    for name, published in errors.items():
        assert np.allclose(data["standard_errors"]["emission"][name], published, rtol=0.005)
