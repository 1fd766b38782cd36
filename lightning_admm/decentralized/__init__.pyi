from .compressors import Compressor as Compressor, RandomK as RandomK, ScaledSign as ScaledSign, TopK as TopK
from .failures import WorkerLostError as WorkerLostError
from .graphs import Topology as Topology
from .methods import (
    ChocoSGD as ChocoSGD,
    PacedPrimalDual as PacedPrimalDual,
    PrimalDual as PrimalDual,
    ProxPDA as ProxPDA,
)
from .problems import Problem as Problem, nonconvex_regression as nonconvex_regression
from .simulation import simulate as simulate
from .strategy import DecentralizedStrategy as DecentralizedStrategy
