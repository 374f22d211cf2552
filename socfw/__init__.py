"""Data-driven stochastic optimal control: define a problem once, solve it four ways, compare them."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `import socfw` and `socfw --help` stay quick.
_HOMES = {
    "errors": "SocfwError UnsupportedError InfeasibleError SocfwWarning",
    "model.problem": "Problem Values",
    "model.variables": "State Control",
    "model.horizon": "Stationary Finite Periodic Markov Lattice Graph",
    "noise.distributions": "Discrete PerNode",
    "model.model": "Model",
    "model.policy": "Policy GreedyPolicy Decision",
    "noise.rollout": "Evaluation",
    "noise.calendar": "split_history yearly_discount",
    "processes.base": "Process",
    "processes.independent": "Independent",
    "processes.autoregression": "Autoregression",
    "processes.chain": "MarkovChain",
    "processes.forecast": "Forecast",
    "processes.regression": "Regression",
    "ambiguity.base": "Ambiguity Method Belief",
    "ambiguity.methods": "SDP MPC DRO DOO",
    "ambiguity.moments": "MeanConstrained MeanVariance",
    "ambiguity.wasserstein": "Wasserstein",
    "ambiguity.divergences": "ChiSquared KullbackLeibler TotalVariation CVaR MeanCVaR",
    "ambiguity.finite_family": "FiniteFamily",
    "ambiguity.convex_set": "ConvexSet",
    "solvers.base": "Solver Solution",
    "solvers.solve": "solve",
    "solvers.grid.solver": "Grid bellman_operator",
    "solvers.sddp.solver": "SDDP",
    "solvers.rules": "SimpleRule",
    "solvers.trees.receding": "RecedingHorizon",
    "solvers.trees.extensive": "ExtensiveForm to_pyomo",
    "control.controller": "Controller",
    "evaluation.evaluate": "evaluate",
    "evaluation.evaluators": "Evaluator GridEvaluator Simulation",
    "evaluation.simulate": "simulate",
    "studies.compare": "compare",
    "studies.compare_result": "Study",
    "studies.backtest": "backtest",
    "studies.backtest_result": "Backtest",
    "studies.advise": "advise",
    "studies.advice": "Advice",
    "studies.cross_validation": "CrossValidated",
    "theory.diagnosis": "diagnose",
    "theory.checks": "Check",
    "theory.verify": "verify",
    "theory.switching": "switching_value switching_gaps",
    "io.tables.samples": "read_samples",
    "io.tables.table": "read_table",
    "io.solutions.loading": "load",
    "io.mspformat.read": "read_mspformat",
    "io.stochoptformat.read": "read_stochoptformat",
    "io.stochoptformat.write": "write_stochoptformat",
    "io.stochoptformat.result": "write_stochoptformat_result",
    "report.plots": "plot_comparison plot_policy plot_value plot_fan",
    "io.lp": "write_stage",
    "report.bounds": "plot_bounds",
    "report.process": "plot_process",
    "report.page": "write_report",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = [*_MODULES, "math"]


def __getattr__(name: str) -> Any:
    if name == "math":
        return import_module(".math", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module 'socfw' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_MODULES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
