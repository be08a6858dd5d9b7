"""Order 2.0 on the path at a small step, against the paper's rule and the cost of its normals."""

from common import best_times, drawing, in_new_process, report, study

from itokit import sde


def job():
    accuracy = sde.PathAccuracy(constant=1, time_scale=1)
    options = {"order": 2, "step": 1 / 64, "accuracy": accuracy}
    model = study("duffing").model
    return sde.plan(model, [1, 0], **options), lambda: sde.simulate(
        model, [1, 0], [0, 1], paths=100, threads=1, **options
    )


def run():
    plan, simulate = job()
    asked = 2 * (sde.legendre.least_truncation((1, 2), 64.0**-5, step=1 / 64) + 1)
    report(f"normals a step ({plan.normals}), against the paper's rule ({asked})", plan.normals / asked, "x", most=1.5)
    ours, normals = best_times(simulate, drawing(64 * plan.normals, 100), repeats=3)
    report(f"100 paths ({ours:.2f} s), against drawing their normals", ours / normals, "x", most=3)
    report("peak memory", in_new_process("import series; series.job()[1]()")[0], "MB", most=500)
