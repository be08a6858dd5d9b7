"""A spacecraft's attitude under gyro noise: what each order buys, against time. All data are simulated.

Turns about different axes do not commute, so the three noises need Levy areas.
"""

import numpy as np
from common import options, save

from itokit import sde

arguments = options()


def turning(q):
    """The quaternion's rate of change for a unit rate about each body axis."""
    w, x, y, z = q
    return np.array([[-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w]]) / 2


spacecraft = sde.Model(
    drift=lambda t, q, u, p: turning(q) @ [0.1 * np.sin(t), 0.1 * np.cos(t), 0.3],  # spin and coning, in rad/s
    diffusion=lambda t, q, u, p: p["gyro"] * turning(q),
    states=["w", "x", "y", "z"],
    params={"gyro": 0.5},  # in rad/sqrt(s); far above a real gyro's, so that the orders part
    calculus="stratonovich",
)

steps = 2.0 ** -np.arange(1, 4 if arguments.quick else 6)
study = sde.convergence(
    spacecraft, [1, 0, 0, 0], until=4, steps=steps, tolerance=1e-3, paths=16 if arguments.quick else 200, seed=1
)
for order, (error, total, seconds) in study.to_pandas().xs(steps[-1], level="step").iterrows():
    print(
        f"order {order}: slope {study.slopes[order]:.2f}; at step {steps[-1]}, error {error:.1e} on the given path; "
        f"with the series {total:.1e} (modelled) in {seconds * 1e6:.0f} us (extrapolated)"
    )
print(f"floor of the path's resolution {study.error_floor:.1e}")
save(study.plot(), arguments.out)
