"""Whether a study's 95% intervals hold, by 1,000 studies each: [equal] [failures] [coverage]."""

import numpy as np
from common import main, print_table

from fgnav.montecarlo import Campaign, Metric, Scenario

STUDIES = 1000


def summaries(scenario, runs, **options):
    for study in range(STUDIES):
        yield Campaign(scenario, runs=runs, seed=study * runs, **options).run(jobs=1)


def significant(found, name):
    differences = [summary["differences"]["b - a"].get(name) for summary in found]
    return f"{np.mean([bool(d) and not d['low'] <= 0 <= d['high'] for d in differences]):.1%}"


def twins(seed, *, gain=1.0):
    """What two equal methods draw. A sweep changes only its size."""
    return gain * np.random.default_rng(seed).normal(size=(2, 8))


def twin(index, fails=lambda draws: False):
    def method(world):
        if fails(draws := world[index]):
            raise RuntimeError("it diverged")
        return {"signed": draws[0], "rmse": Metric(np.abs(draws.cumsum()), average="rms")}

    return method


def equal():
    scenario, rows = Scenario(twins, {"a": twin(0), "b": twin(1)}), []
    for name, sweep in (("None", None), ("Five points", {"gain": [1.0, 2.0, 3.0, 4.0, 5.0]})):
        found = list(summaries(scenario, 10, sweep=sweep))
        rows.append([name, significant(found, "signed"), significant(found, "rmse")])
    print_table("Equal methods, 10 runs: significant", ["Sweep", "Gaussian", "RMSE"], rows)


def failures():
    rows = []
    for name, fails in (
        ("At random", lambda draws: draws[-1] > 0.84),
        ("Where its error is largest", lambda draws: draws[0] > 0.84),
    ):
        scenario = Scenario(twins, {"a": twin(0), "b": twin(1, fails)})
        rows.append([name, *(significant(summaries(scenario, n), "signed") for n in (10, 45))])
    header = ["One fails on a fifth of the runs", "10 runs", "45 runs"]
    print_table("Equal methods: significant", header, rows)


# Each kind of figure: its true value, and one run's metric.
KINDS = {
    "Gaussian mean": (0, lambda rng: rng.normal()),
    "RMSE on one axis": (1, lambda rng: Metric(abs(rng.normal()), average="rms")),
    "RMSE of a random walk": (
        np.sqrt(3 * 10.5),
        lambda rng: Metric(
            np.linalg.norm(rng.normal(size=(20, 3)).cumsum(0), axis=1), average="rms"
        ),
    ),
    "NEES": (6, lambda rng: Metric(rng.chisquare(6), freedom=6)),
    "Log-normal mean": (np.exp(0.5), lambda rng: rng.lognormal()),
    "Median of runs": (1, lambda rng: Metric(rng.lognormal(), average="median")),
    "Median of correlated steps": (
        1,
        lambda rng: Metric(rng.lognormal() * rng.lognormal(size=20), average="median"),
    ),
    "Share of runs": (0.9, lambda rng: rng.random() < 0.9),
    "Share of steps, lost in bursts": (0.95, lambda rng: np.arange(50) >= rng.poisson(0.5) * 5),
}


def coverage():
    def method(rng):
        return {name: draw(rng) for name, (_, draw) in KINDS.items()}

    scenario, columns = Scenario(np.random.default_rng, {"a": method}), []
    for runs in (3, 10, 45):
        found = list(summaries(scenario, runs))
        columns.append([])
        for name, (true, _) in KINDS.items():
            limits = [summary["intervals"]["a"].get(name) for summary in found]
            held = [low <= true <= high for low, high in filter(None, limits)]
            columns[-1].append(f"{np.mean(held):.1%}" if held else "none")
        columns[-1].append(f"{np.mean([s['methods']['a']['NEES_inside'] for s in found]):.1%}")
    rows = zip([*KINDS, "The chi-square bounds of a NEES"], *columns, strict=True)
    print_table("Intervals that hold the truth", ["Figure", "3 runs", "10 runs", "45 runs"], rows)


if __name__ == "__main__":
    main({part.__name__: part for part in (equal, failures, coverage)})
