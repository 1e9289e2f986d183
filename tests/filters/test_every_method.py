"""No exported method escapes the contract suite."""

import importlib

import ssjax as sj
from tests.contract import MethodContract
from tests.oracles import ROOT


def contracts(base):
    for contract in base.__subclasses__():
        yield contract
        yield from contracts(contract)


def test_every_exported_method_has_a_contract():
    for path in (ROOT / "tests").rglob("test_*.py"):
        if "Contract" in path.read_text():
            importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    run = [contract for contract in contracts(MethodContract) if contract.__name__[:4] == "Test"]
    exported = [getattr(sj, name) for name in sj.__all__]
    methods = {x for x in exported if isinstance(x, type) and issubclass(x, sj.Method)}
    assert methods - {type(contract().method()) for contract in run} == {sj.Method, sj.RobustFilter}
