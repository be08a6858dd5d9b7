"""An unstable stirred reactor, kept under its temperature limit from a noisy thermometer. All runs are simulated.

LQG knows no constraint. The usual remedy is to move its target until it is safe, which costs yield.
"""

import warnings
from importlib.resources import files as packaged

from common import options, save

from itokit import control, files, filtering

arguments = options()
reactor = files.load(packaged("itokit.cli") / "reactor.toml")  # the model of "itokit demo"
model, cost, prior = reactor.model, reactor.cost, reactor.prior
filter = filtering.UnscentedKalmanFilter(model, reactor.sensors, prior)


def measure(controller, seed=0):
    paths = 1000 if arguments.quick else 20_000
    return control.evaluate(model, cost, prior, controller, feedback=filter, paths=paths, seed=seed)


def lqg(target):
    with warnings.catch_warnings(action="ignore"):  # that it ignores the constraint
        return control.lqr(model.with_params(target=target), cost, prior, period=0.05)


safe_target = next(n / 100 for n in range(30, 70) if measure(lqg(n / 100), seed=1).violation <= cost.risk)
iterations = 60 if arguments.quick else 600
results = {
    "chance-constrained": measure(
        control.gradient(model, cost, prior, period=0.05, feedback=filter, iterations=iterations)
    ),
    "LQG": measure(lqg(model.params["target"])),
    f"LQG aimed at {safe_target}": measure(lqg(safe_target)),
}
for name, result in results.items():
    print(f"{name}: cost {result.cost:.3f} +- {result.cost_se:.3f}, over the limit in {result.violation:.1%} of runs")
figure = results["chance-constrained"].plot(results["LQG"], ("chance-constrained", "LQG"))
figure.axes[1].axhline(model.params["limit"], color="k", linestyle=":")
save(figure, arguments.out)
