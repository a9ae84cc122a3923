"""A user's formulation goes wherever a model's name does, also to other processes."""

import functools
import json
import os
import subprocess
import sys
import threading
from types import ModuleType

import distributed
import pytest

import acnet
from acnet.formulations.registry import MODELS
from acnet.options import Options
from acnet.parallel.functions import digest

R = 0.01


def town():
    """1 MW is bought at 100. With a squared current of k p, the line loses R k p."""
    line = acnet.Branch(id=1, from_bus=1, to_bus=2, r_pu=R, x_pu=0.0)
    buses = [acnet.Bus(id=1), acnet.Bus(id=2)]
    grid = acnet.Grid(base_mva=1, buses=buses, branches=[line], sources=[acnet.Source(bus=1)])
    devices = [
        acnet.Market(name="grid", bus=1, buy_price_per_mwh=100, emission_kg_per_mwh=500),
        acnet.Load(name="town", bus=2, p_mw=1),
    ]
    return acnet.Case(grid=grid, devices=devices)


def lossy(k, make=acnet.define_model):
    return make("lossy", branch_current=lambda f: f.current == k * f.p)


def cost(k, load=1):
    return pytest.approx(100 * load / (1 - R * k))


@pytest.fixture(autouse=True)
def unregistered():
    yield
    MODELS.pop("lossy", None)


def test_a_value_is_taken_where_a_name_is_and_registers_nothing(tmp_path):
    model = lossy(5)
    result = acnet.solve(town(), model=model)
    assert (result.objective, result.bound) == (cost(5), None)
    assert {type(name) for name in (result.model, *(stage.model for stage in result.stages))} == {str}
    assert json.loads(json.dumps(result.to_dict()))["provenance"]["options"]["model"] == "lossy"
    assert "lossy" in [stage.model for stage in acnet.solve(town(), warm_start=model).stages]
    assert [one.objective for one in acnet.validate(town(), models=[model, "dc"]).models] == [
        cost(5),
        cost(0),
    ]
    assert "own_branch_current" in acnet.export(town(), tmp_path / "own.lp", model=model)[0].read_text()
    with pytest.raises(acnet.InputError, match="there is no model 'lossy'"):
        acnet.solve(town(), model="lossy")


def test_a_value_keeps_its_rules_when_its_name_is_registered_again():
    first = lossy(5, acnet.register_model)
    lossy(2, acnet.register_model)
    assert [acnet.solve(town(), model=model).objective for model in (first, "lossy")] == [cost(5), cost(2)]
    with pytest.raises(acnet.InputError, match="two different models are called lossy"):
        acnet.validate(town(), models=[first, "lossy"])


def test_a_sweep_resumes_only_with_the_same_rules(tmp_path):
    def point(k):
        options = {"scale": {"load": [1]}, "scheduler": "serial", "out": tmp_path}
        (found,) = acnet.sweep(town(), model=lossy(k), **options).points
        return found.objective, found.details["resumed"]

    assert [point(5), point(2), point(5)] == [(cost(5), False), (cost(2), False), (cost(5), True)]


def test_a_registered_name_reaches_a_child_process():
    lossy(5, acnet.register_model)
    assert acnet.sweep(town(), model="lossy", scale={"load": [2]}).points[0].objective == cost(5, load=2)


def test_what_cannot_be_sent_is_named():
    lock = threading.Lock()
    model = acnet.define_model("locked", branch_current=lambda f: lock and f.current == 0)
    with pytest.raises(acnet.InputError, match=r"the model locked cannot be sent .*lock"):
        acnet.sweep(town(), model=model, scale={"load": [1]})


@pytest.mark.thorough
def test_every_study_on_dask_workers_that_lack_the_users_module(monkeypatch):
    module = ModuleType("my_rules")
    module.__file__ = "my_rules.py"
    exec("K = 5\ndef current(f): return f.current == K * f.p", vars(module))
    monkeypatch.setitem(sys.modules, "my_rules", module)
    model = acnet.define_model("mine", branch_current=module.current)
    lossy(2, acnet.register_model)
    keys = {"uncertainty.scenarios": 2, "uncertainty.test_scenarios": 1}
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
        ) as cluster,
        cluster.get_client() as client,
    ):
        there = {"scheduler": client}
        assert acnet.sweep(town(), model=model, scale={"load": [2]}, **there).points[0].objective == cost(
            5, 2
        )
        assert acnet.pareto(town(), points=2, model="lossy", **there).points[0].objective == cost(2)
        table = acnet.sweep(town(), models=[model, "lossy"], scale={"load": [1]}, **there).tables["models"]
        assert table.objective.tolist() == [cost(5), cost(2)]
        lossless, own = (
            acnet.solve(town(), method="stochastic", model=one, set=keys, **there) for one in ("dc", model)
        )
        assert own.objective == cost(5, lossless.objective / 100)


SCRIPT = """
import functools, math
K, BUSES = {k}, {{"a", "b", "c", "d"}}
class Line:
    slope = {slope}
    @property
    def size(self): return self.slope * {size}
@functools.cache
def helper(x, by={by}): return helper(x - 1) if x else math.{function}(by)
rule = lambda f: [K * helper(f) * Line().size for bus in BUSES]
"""
AS_WRITTEN = {"k": 1, "slope": 1, "size": 1, "by": 1, "function": "sin"}


def digest_of(lines_before=0, **changes):
    exec("\n" * lines_before + SCRIPT.format(**AS_WRITTEN | changes), names := {"__name__": "__main__"})
    return digest(functools.partial(names["rule"]))


def test_a_digest_follows_all_that_a_function_refers_to_and_not_its_place():
    assert digest_of() == digest_of(lines_before=3)
    changed = [digest_of(**{name: "cos" if name == "function" else 2}) for name in AS_WRITTEN]
    assert len({digest_of(), *changed}) == 1 + len(changed)


def test_a_digest_is_the_same_in_another_process():
    script = SCRIPT.format(**AS_WRITTEN)
    script += "from acnet.parallel.functions import digest; print(digest(functools.partial(rule)))"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True)
    assert printed.stdout.decode().strip() == digest_of()


def test_a_dask_client_stands_for_its_schedulers_address():
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster:
        with distributed.Client(cluster, set_as_default=False) as client:
            for given in (client, cluster):
                assert Options(scheduler=given).scheduler == cluster.scheduler_address
        for given in (client, 8786):
            with pytest.raises(acnet.InputError, match="a running Dask client"):
                acnet.sweep(town(), scale={"load": [1]}, scheduler=given)
