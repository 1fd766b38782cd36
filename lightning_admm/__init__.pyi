from .callbacks.admm import ADMM as ADMM
from .callbacks.baselines import (
    ProjectAfterTraining as ProjectAfterTraining,
    ProjectedGradient as ProjectedGradient,
)
from .callbacks.packed_export import PackedExport as PackedExport
from .callbacks.plots import Plots as Plots
from .callbacks.pretraining import Pretraining as Pretraining
from .callbacks.rho_scheduler import RhoScheduler as RhoScheduler
from .callbacks.storage_monitor import StorageMonitor as StorageMonitor
from .constraints import (
    L1 as L1,
    Ball as Ball,
    Binary as Binary,
    ByteBudget as ByteBudget,
    Channels as Channels,
    Constraint as Constraint,
    Joint as Joint,
    Lattice as Lattice,
    NofM as NofM,
    QuantizedTensor as QuantizedTensor,
    Sparse as Sparse,
    Ternary as Ternary,
    Uniform as Uniform,
)
from .decentralized import (
    DecentralizedStrategy as DecentralizedStrategy,
    RandomK as RandomK,
    ScaledSign as ScaledSign,
    TopK as TopK,
)
from .errors import ADMMError as ADMMError, ADMMWarning as ADMMWarning
from .export.onnx_export import export_onnx as export_onnx
from .mixin import ADMMMixin as ADMMMixin
from .oneshot.pipeline import compress as compress
from .storage import load_packed as load_packed, save_packed as save_packed
from .training.compression import Compression as Compression
from .training.textbook.inner_stop import Inexact as Inexact, Patience as Patience
from .training.textbook.updates import Randomized as Randomized, Soft as Soft
