"""Output-feedback sliding mode control of sampled-data plants, for python-control."""

from . import examples
from .analysis.analyze import analyze
from .analysis.loop_analysis import LoopAnalysis
from .analysis.max_sampling_period import max_sampling_period
from .baselines.classical import classical_baseline
from .baselines.lq import lqr_baseline
from .blocks.interconnection import closed_loop
from .design.controller import SlidingModeController, sliding_mode_controller
from .design.report import PlantReport, check_plant
from .design.scheduling import scheduled_controller
from .design.surface import SlidingSurface
from .design.surface_design import output_sliding_surface
from .errors import DesignError, DesignWarning
from .export.firmware import export_c
from .law.constraints.coupled_limits import CoupledLimits
from .law.estimators.kalman_filter import KalmanFilter
from .law.norm_saturation import NormLimit
from .law.reaching.power_rate import PowerRate
from .law.reaching.super_twisting import SuperTwisting
from .law.reaching.switching import Switching
from .law.reaching.unit_vector import UnitVector
from .plant.description import Plant
from .plant.structure.zeros import invariant_zeros
from .plant.uncertainty.uncertain_plant import UncertainPlant
from .simulation.response import SampledResponse
from .simulation.run import sampled_response
from .studies.comparison import Comparison, compare
from .studies.effort_matching import matched_baseline
from .studies.monte_carlo import monte_carlo
from .studies.monte_carlo_result import MonteCarloResult
from .surface.user_reference_model import ReferenceModel
from .tuning.tune import Tuning, tune
from .version import __version__ as __version__

__all__ = [
    "Comparison",
    "CoupledLimits",
    "DesignError",
    "DesignWarning",
    "KalmanFilter",
    "LoopAnalysis",
    "MonteCarloResult",
    "NormLimit",
    "Plant",
    "PlantReport",
    "PowerRate",
    "ReferenceModel",
    "SampledResponse",
    "SlidingModeController",
    "SlidingSurface",
    "SuperTwisting",
    "Switching",
    "Tuning",
    "UncertainPlant",
    "UnitVector",
    "analyze",
    "check_plant",
    "classical_baseline",
    "closed_loop",
    "compare",
    "examples",
    "export_c",
    "invariant_zeros",
    "lqr_baseline",
    "matched_baseline",
    "max_sampling_period",
    "monte_carlo",
    "output_sliding_surface",
    "sampled_response",
    "scheduled_controller",
    "sliding_mode_controller",
    "tune",
]
