import pytest

from itokit import control, sde

QUICK = {"lqr": {}, "gradient": {"iterations": 300, "paths": 256}, "dp": {}, "mppi": {}, "ilqg": {}, "mpc": {}}


@pytest.fixture(
    params=[pytest.param(name, marks=pytest.mark.slow if name in ("gradient", "mppi") else []) for name in QUICK]
)
def design(request):
    def design(*problem, **options):
        return getattr(control, request.param)(*problem, **QUICK[request.param] | options)

    design.method = request.param
    return design


@pytest.fixture(scope="session")
def problem(study):
    def parts(name):
        loaded = study(name)
        return loaded.model, loaded.cost, loaded.prior

    return parts


@pytest.fixture(scope="session")
def integrator():
    def make(noise=0.1, **bounds):
        return sde.Model(lambda t, x, u, p: u, lambda t, x, u, p: noise, states=["x"], inputs=["u"], bounds=bounds)

    return make
