"""Proximal maps as `nn.Module`s."""

from torchprox.operators.base import Prox
from torchprox.operators.black_box import BlackBox
from torchprox.operators.calculus.conjugate import Conjugate
from torchprox.operators.calculus.distance import Distance
from torchprox.operators.calculus.shifted import Shifted
from torchprox.operators.calculus.sum import Sum
from torchprox.operators.graph import Graph
from torchprox.operators.layer import ProxLayer
from torchprox.operators.penalties.elastic_net import ElasticNet
from torchprox.operators.penalties.fused_lasso import FusedLasso
from torchprox.operators.penalties.group_lasso import GroupLasso
from torchprox.operators.penalties.l1 import L1
from torchprox.operators.penalties.linf import LInf
from torchprox.operators.penalties.nuclear_norm import NuclearNorm
from torchprox.operators.penalties.sorted_l1 import SortedL1
from torchprox.operators.penalties.squared_l2 import SquaredL2
from torchprox.operators.sets.affine import Affine
from torchprox.operators.sets.box import Box
from torchprox.operators.sets.halfspace import Halfspace
from torchprox.operators.sets.l1_ball import L1Ball
from torchprox.operators.sets.l2_ball import L2Ball
from torchprox.operators.sets.monotone import Monotone
from torchprox.operators.sets.psd_cone import PSDCone
from torchprox.operators.sets.second_order_cone import SecondOrderCone
from torchprox.operators.sets.simplex import Simplex
from torchprox.operators.structured.convex_clustering import ConvexClustering
from torchprox.operators.structured.convex_prox import ConvexProx
from torchprox.operators.structured.feasible_flow import FeasibleFlow
from torchprox.operators.structured.generalized_lasso import GeneralizedLasso
from torchprox.operators.structured.graph_fused_lasso import GraphFusedLasso
from torchprox.operators.structured.polyhedron import Polyhedron
from torchprox.operators.structured.trend_filter import TrendFilter
from torchprox.solvers.events import SolverWarning

__all__ = [
    "L1",
    "Affine",
    "BlackBox",
    "Box",
    "Conjugate",
    "ConvexClustering",
    "ConvexProx",
    "Distance",
    "ElasticNet",
    "FeasibleFlow",
    "FusedLasso",
    "GeneralizedLasso",
    "Graph",
    "GraphFusedLasso",
    "GroupLasso",
    "Halfspace",
    "L1Ball",
    "L2Ball",
    "LInf",
    "Monotone",
    "NuclearNorm",
    "PSDCone",
    "Polyhedron",
    "Prox",
    "ProxLayer",
    "SecondOrderCone",
    "Shifted",
    "Simplex",
    "SolverWarning",
    "SortedL1",
    "SquaredL2",
    "Sum",
    "TrendFilter",
]
