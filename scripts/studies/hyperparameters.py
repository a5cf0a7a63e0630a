"""Tune real scikit-learn models: the default method against Optuna's TPE and random search.

    pip install '.[peers]'
    python scripts/studies/hyperparameters.py               # the table of docs/auto.md
    python scripts/studies/hyperparameters.py --tasks svr-diabetes --trials 40 --seeds 50

The data ship with scikit-learn. A trial is a 3-fold cross-validation on at most 450 rows, and a
search is scored by the lowest loss among its trials. Each seed draws its own rows and folds, which
all the searches share, so differences are paired. An interval is Student's, at 95% over the seeds.
"""

import argparse
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optuna
import sklearn
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from scipy import stats
from sklearn import datasets
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier

import jaxpso

FOLDS = 3
Settings = dict[str, Any]
Space = dict[str, BaseDistribution]
Loss = Callable[[Settings], float]


@dataclasses.dataclass(frozen=True)
class Task:
    load: Callable[..., tuple[np.ndarray, np.ndarray]]
    rows: int
    model: Callable[..., BaseEstimator]
    space: Space


# The solvers' iterations are capped, since a large C can otherwise take minutes.
TASKS = {
    "svc-digits": Task(
        datasets.load_digits,
        240,
        functools.partial(SVC, max_iter=5000),
        {
            "kernel": CategoricalDistribution(["rbf", "poly", "sigmoid"]),
            "C": FloatDistribution(1e-2, 1e3, log=True),
            "gamma": FloatDistribution(1e-5, 1, log=True),
            "coef0": FloatDistribution(-1, 1),
            "degree": IntDistribution(2, 5),
        },
    ),
    "tree-cancer": Task(
        datasets.load_breast_cancer,
        450,
        functools.partial(DecisionTreeClassifier, random_state=0),
        {
            "criterion": CategoricalDistribution(["gini", "entropy"]),
            "splitter": CategoricalDistribution(["best", "random"]),
            "max_depth": IntDistribution(1, 12),
            "min_samples_leaf": IntDistribution(1, 40),
            "max_features": FloatDistribution(0.05, 1),
            "ccp_alpha": FloatDistribution(1e-5, 0.1, log=True),
        },
    ),
    "svr-diabetes": Task(
        datasets.load_diabetes,
        300,
        functools.partial(SVR, max_iter=5000),
        {
            "kernel": CategoricalDistribution(["rbf", "poly", "sigmoid"]),
            "C": FloatDistribution(1e-1, 1e4, log=True),
            "gamma": FloatDistribution(1e-4, 1, log=True),
            "epsilon": FloatDistribution(0.1, 100, log=True),
            "coef0": FloatDistribution(-1, 1),
        },
    ),
}


class Fold(NamedTuple):
    x_train: np.ndarray
    y_train: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray


def folds(task: Task, seed: int) -> list[Fold]:
    """This seed's rows, split and standardized once for all its trials."""
    x, y = task.load(return_X_y=True)
    rows = np.random.default_rng(seed).permutation(len(y))[: task.rows]
    x, y, found = x[rows], y[rows], []
    for train, test in KFold(FOLDS).split(x):
        scale = StandardScaler().fit(x[train]).transform
        found.append(Fold(scale(x[train]), y[train], scale(x[test]), y[test]))
    return found


def cross_validated(task: Task, splits: list[Fold], settings: Settings) -> float:
    """The error rate in percent for a classifier, and otherwise the root mean squared error."""
    model = task.model(**settings)
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        predicted = [model.fit(fold.x_train, fold.y_train).predict(fold.x_test) for fold in splits]
    errors = np.concatenate(predicted) - np.concatenate([fold.y_test for fold in splits])
    return float(100 * np.mean(errors != 0) if is_classifier(model) else np.mean(errors**2) ** 0.5)


def variable(distribution: BaseDistribution) -> Any:
    """Optuna's description of a variable, in jaxpso's terms."""
    if isinstance(distribution, CategoricalDistribution):
        return jaxpso.choice(*distribution.choices)
    low, high = distribution.low, distribution.high
    if isinstance(distribution, IntDistribution):
        return range(low, high + 1)
    return jaxpso.log(low, high) if distribution.log else (low, high)


def default(loss: Loss, space: Space, budgets: list[int], seed: int) -> list[float]:
    """The default method plans by its budget, so each budget has a search of its own."""
    bounds = {name: variable(distribution) for name, distribution in space.items()}
    search = functools.partial(jaxpso.minimize, jaxpso.on_host(loss), bounds, progress=False)
    return [float(search(max_evaluations=trials, seed=seed).fun) for trials in budgets]


def sampled(
    sampler: type[optuna.samplers.BaseSampler],
    loss: Loss,
    space: Space,
    budgets: list[int],
    seed: int,
) -> list[float]:
    """Optuna's samplers do not know the budget, so a shorter search is the start of a longer."""
    study, losses = optuna.create_study(sampler=sampler(seed=seed)), []
    for _ in range(max(budgets)):
        trial = study.ask(space)
        losses.append(loss(trial.params))
        study.tell(trial, losses[-1])
    return [min(losses[:trials]) for trials in budgets]


SEARCHES = {
    "auto": default,
    "TPE": functools.partial(sampled, optuna.samplers.TPESampler),
    "random": functools.partial(sampled, optuna.samplers.RandomSampler),
}


def lowest_losses(task: Task, budgets: list[int], seeds: int) -> np.ndarray:
    """Shaped `(budgets, searches, seeds)`."""
    found = []
    for seed in range(seeds):
        loss = functools.partial(cross_validated, task, folds(task, seed))
        found.append([search(loss, task.space, budgets, seed) for search in SEARCHES.values()])
    return np.transpose(found)


def interval(differences: np.ndarray) -> str:
    half = stats.t.ppf(0.975, len(differences) - 1) * stats.sem(differences)
    return f"{differences.mean():+.2f} ± {half:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--trials", type=int, nargs="+", default=[25, 60])
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", ConvergenceWarning)

    print(f"scikit-learn {sklearn.__version__}, Optuna {optuna.__version__}\n")
    columns = ["task", "trials", *SEARCHES, "auto - TPE", "auto - random", "TPE - random"]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for name in options.tasks:
        losses = lowest_losses(TASKS[name], options.trials, options.seeds)
        for trials, (auto, tpe, random) in zip(options.trials, losses, strict=True):
            means = [f"{found.mean():.2f}" for found in (auto, tpe, random)]
            gaps = [interval(gap) for gap in (auto - tpe, auto - random, tpe - random)]
            print("|", " | ".join([name, str(trials), *means, *gaps]), "|", flush=True)


if __name__ == "__main__":
    main()
