# What `__init__` loads on first use, for editors and type checkers.
from . import math as math
from .ambiguity.base import Ambiguity as Ambiguity, Belief as Belief, Method as Method
from .ambiguity.convex_set import ConvexSet as ConvexSet
from .ambiguity.divergences import (
    ChiSquared as ChiSquared,
    CVaR as CVaR,
    KullbackLeibler as KullbackLeibler,
    MeanCVaR as MeanCVaR,
    TotalVariation as TotalVariation,
)
from .ambiguity.finite_family import FiniteFamily as FiniteFamily
from .ambiguity.methods import DOO as DOO, DRO as DRO, MPC as MPC, SDP as SDP
from .ambiguity.moments import MeanConstrained as MeanConstrained, MeanVariance as MeanVariance
from .ambiguity.wasserstein import Wasserstein as Wasserstein
from .control.controller import Controller as Controller
from .errors import (
    InfeasibleError as InfeasibleError,
    SocfwError as SocfwError,
    SocfwWarning as SocfwWarning,
    UnsupportedError as UnsupportedError,
)
from .evaluation.evaluate import evaluate as evaluate
from .evaluation.evaluators import Evaluator as Evaluator, GridEvaluator as GridEvaluator, Simulation as Simulation
from .evaluation.simulate import simulate as simulate
from .io.lp import write_stage as write_stage
from .io.mspformat.read import read_mspformat as read_mspformat
from .io.solutions.loading import load as load
from .io.stochoptformat.read import read_stochoptformat as read_stochoptformat
from .io.stochoptformat.result import write_stochoptformat_result as write_stochoptformat_result
from .io.stochoptformat.write import write_stochoptformat as write_stochoptformat
from .io.tables.samples import read_samples as read_samples
from .io.tables.table import read_table as read_table
from .model.horizon import (
    Finite as Finite,
    Graph as Graph,
    Lattice as Lattice,
    Markov as Markov,
    Periodic as Periodic,
    Stationary as Stationary,
)
from .model.model import Model as Model
from .model.policy import Decision as Decision, GreedyPolicy as GreedyPolicy, Policy as Policy
from .model.problem import Problem as Problem, Values as Values
from .model.variables import Control as Control, State as State
from .noise.calendar import split_history as split_history, yearly_discount as yearly_discount
from .noise.distributions import Discrete as Discrete, PerNode as PerNode
from .noise.rollout import Evaluation as Evaluation
from .processes.autoregression import Autoregression as Autoregression
from .processes.base import Process as Process
from .processes.chain import MarkovChain as MarkovChain
from .processes.forecast import Forecast as Forecast
from .processes.independent import Independent as Independent
from .processes.regression import Regression as Regression
from .report.bounds import plot_bounds as plot_bounds
from .report.page import write_report as write_report
from .report.plots import (
    plot_comparison as plot_comparison,
    plot_fan as plot_fan,
    plot_policy as plot_policy,
    plot_value as plot_value,
)
from .report.process import plot_process as plot_process
from .solvers.base import Solution as Solution, Solver as Solver
from .solvers.grid.solver import Grid as Grid, bellman_operator as bellman_operator
from .solvers.rules import SimpleRule as SimpleRule
from .solvers.sddp.solver import SDDP as SDDP
from .solvers.solve import solve as solve
from .solvers.trees.extensive import ExtensiveForm as ExtensiveForm, to_pyomo as to_pyomo
from .solvers.trees.receding import RecedingHorizon as RecedingHorizon
from .studies.advice import Advice as Advice
from .studies.advise import advise as advise
from .studies.backtest import backtest as backtest
from .studies.backtest_result import Backtest as Backtest
from .studies.compare import compare as compare
from .studies.compare_result import Study as Study
from .studies.cross_validation import CrossValidated as CrossValidated
from .theory.checks import Check as Check
from .theory.diagnosis import diagnose as diagnose
from .theory.switching import switching_gaps as switching_gaps, switching_value as switching_value
from .theory.verify import verify as verify

__version__: str
