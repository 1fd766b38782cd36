"""What version 0.1.0 released. Programs, saved configs and pickles rely on every line of these tables."""

import inspect
import pickle
from importlib import import_module
from pkgutil import resolve_name

import pytest
import yaml

import lightning_admm
from lightning_admm._moved import MOVED
from lightning_admm.cli import main

ALL = {
    "lightning_admm": (
        "ADMM ADMMError ADMMMixin ADMMWarning Ball Binary ByteBudget Channels Constraint "
        "DecentralizedStrategy Inexact Joint L1 Lattice NofM PackedExport Patience Plots Pretraining "
        "ProjectAfterTraining ProjectedGradient RandomK Randomized RhoScheduler ScaledSign Soft "
        "Sparse StorageMonitor Ternary TopK Uniform compress export_onnx load_packed save_packed"
    ),
    "lightning_admm.cli": "main",
    "lightning_admm.constraints": (
        "L1 Ball Binary ByteBudget Channels Constraint Grid Joint Lattice NofM Sparse Sparsity "
        "Ternary Uniform"
    ),
    "lightning_admm.decentralized": (
        "ChocoSGD Compressor DecentralizedStrategy PacedPrimalDual PrimalDual Problem ProxPDA RandomK "
        "ScaledSign TopK Topology WorkerLostError nonconvex_regression simulate"
    ),
    "lightning_admm.mixin": "ADMMMixin feasible_weights holder_of wrap_hooks",
    "lightning_admm.solvers": "IntegerQP Lasso LinearSVC Ridge Solution basis_pursuit minimize",
    "lightning_admm.solvers.quadratic": "IntegerQP",
    "lightning_admm.storage": (
        "DEFAULT_MAX_BYTES Report TensorReport atomic_write check_writable inspect_packed load_packed "
        "measure save_packed"
    ),
    "lightning_admm.zoo": "CIFAR10 MNIST Classifier Digits FashionMNIST ImageFolder",
}
# The parameters in their order. Those after `*` are keywords only, and those with `=` have a default.
PARAMETERS = {
    "ADMM": "constraints * rho= every_n_epochs= every_n_steps= update= inner_stop= order= offload= biases=",
    "ADMMMixin": "",
    "Ball": "radius=",
    "Binary": "scale=",
    "ByteBudget": "max_bytes",
    "CIFAR10": "root= * download= batch_size= val_fraction= standardize=",
    "Channels": "density",
    "ChocoSGD": "* gamma=",
    "Classifier": (
        "network * num_classes= width= weights= loss= optimizer= lr= optimizer_args= schedule= "
        "milestones= gamma= pretraining_lr= pretraining_milestones="
    ),
    "Compressor": "",
    "Constraint": "",
    "DecentralizedStrategy": "graph= * compressor= method= timeout= start_method= process_group_backend=",
    "Digits": "* batch_size= val_fraction=",
    "FashionMNIST": "root= * download= batch_size= val_fraction= standardize=",
    "Grid": "scale=",
    "ImageFolder": "root * image_size= augment= batch_size= val_fraction= num_workers=",
    "Inexact": "gamma * mu=",
    "IntegerQP": "q b * step=",
    "Joint": "sparsity grid",
    "L1": "weight",
    "Lasso": (
        "alpha= n_shards= * fit_intercept= distributed= warm_start= rho= relaxation= tol= max_iter= "
        "polish= verbose="
    ),
    "Lattice": "step= low= high=",
    "LinearSVC": "C= * loss= fit_intercept= class_weight= rho= relaxation= tol= max_iter= polish= verbose=",
    "MNIST": "root= * download= batch_size= val_fraction= standardize=",
    "NofM": "n= m=",
    "PacedPrimalDual": "* pull= dual_step= beta=",
    "PackedExport": "path= * artifact=",
    "Patience": "monitor n * mode=",
    "Plots": "dirpath= * every_n_epochs= tensors= max_tensors=",
    "Pretraining": "epochs * restart_optimizer= save_to=",
    "PrimalDual": "* pull= dual_step= beta=",
    "Problem": "* nodes gradient smoothness start",
    "ProjectAfterTraining": "constraints * biases=",
    "ProjectedGradient": "constraints * biases=",
    "ProxPDA": "* penalty=",
    "RandomK": "density= * count= seed=",
    "Randomized": "p",
    "Report": "file_bytes tensors",
    "RhoScheduler": "milestones= * growth= balance= max_rho=",
    "Ridge": (
        "alpha= n_shards= * fit_intercept= distributed= warm_start= rho= relaxation= tol= max_iter= "
        "polish= verbose="
    ),
    "ScaledSign": "* block=",
    "Soft": "beta * relative=",
    "Solution": "y lam converged history",
    "Sparse": "density= * count= scope=",
    "Sparsity": "",
    "StorageMonitor": "* every_n_epochs=",
    "TensorReport": "name aliases shape dtype nonzeros encoding stored_bytes",
    "Ternary": "scale=",
    "TopK": "density= * count=",
    "Topology": "graph nodes",
    "Uniform": "bits scale=",
    "atomic_write": "path",
    "basis_pursuit": "A b * rho= relaxation= tol= max_iter= polish= verbose= return_history=",
    "check_writable": "path",
    "compress": "model batches constraints * progress=",
    "export_onnx": "model example path * batch_axis=",
    "feasible_weights": "module",
    "holder_of": "module",
    "inspect_packed": "path * max_bytes=",
    "load_packed": "path * max_bytes=",
    "main": "arguments=",
    "measure": "model",
    "minimize": "f constraint start * prox= distributed= rho= relaxation= tol= max_iter= verbose=",
    "nonconvex_regression": "nodes= variables= * seed=",
    "save_packed": "model path",
    "simulate": "problem * graph= compressor= method= term= step= iterations= tolerance= measure_every=",
    "wrap_hooks": "module",
}
# The modules that defined them, which is what a pickle names.
HOMES = {
    "budget.oneshot": "compress",
    "callbacks.admm": "ADMM",
    "callbacks.baselines": "ProjectAfterTraining ProjectedGradient",
    "callbacks.packed_export": "PackedExport",
    "callbacks.plots": "Plots",
    "callbacks.pretraining": "Pretraining",
    "callbacks.rho_scheduler": "RhoScheduler",
    "callbacks.storage_monitor": "StorageMonitor",
    "cli.dispatch": "main",
    "constraints.base": "Constraint",
    "constraints.budget": "ByteBudget",
    "constraints.convex": "Ball L1",
    "constraints.grids": "Binary Grid Lattice Ternary Uniform",
    "constraints.joint": "Joint",
    "constraints.sparsity": "Channels NofM Sparse Sparsity",
    "core.inner_stop": "Inexact Patience",
    "core.updates": "Randomized Soft",
    "decentralized.compressors": "Compressor RandomK ScaledSign TopK",
    "decentralized.failures": "WorkerLostError",
    "decentralized.graphs": "Topology",
    "decentralized.methods": "ChocoSGD PacedPrimalDual PrimalDual ProxPDA",
    "decentralized.problems": "Problem nonconvex_regression",
    "decentralized.simulation": "simulate",
    "decentralized.strategy": "DecentralizedStrategy",
    "errors": "ADMMError ADMMWarning",
    "hooks.holder": "feasible_weights holder_of",
    "mixin": "ADMMMixin wrap_hooks",
    "solvers.convex.admm": "Solution",
    "solvers.convex.general": "minimize",
    "solvers.convex.pursuit": "basis_pursuit",
    "solvers.convex.regression": "Lasso Ridge",
    "solvers.convex.svm": "LinearSVC",
    "solvers.quadratic.problem": "IntegerQP",
    "storage.atomic": "atomic_write check_writable",
    "storage.onnx_export": "export_onnx",
    "storage.reader": "inspect_packed load_packed",
    "storage.report": "Report TensorReport",
    "storage.writer": "measure save_packed",
    "zoo.classifier": "Classifier",
    "zoo.datasets": "CIFAR10 Digits FashionMNIST MNIST",
    "zoo.image_folder": "ImageFolder",
}
# Moved modules that no `__all__` shows, with a name in each that a pickle may hold.
UNLISTED = {
    "solvers.layerwise.report": "LayerReport CompressionReport",
    "zoo.losses": "squared_hinge",
}


def pairs(table):
    return [(module, name) for module, names in table.items() for name in names.split()]


def check_takes(function, released):
    """A released call binds as it did, with the fewest arguments, with all by position, and by keyword."""
    signature, words = inspect.signature(function), released.split()
    names = [word.rstrip("=") for word in words if word != "*"]
    positional = names[: words.index("*")] if "*" in words else names
    required = {word: word for word in words if word in names}
    signature.bind(**required)
    assert signature.bind(**dict(zip(names, names, strict=True))).arguments.keys() == set(names)
    assert list(signature.bind_partial(*positional).arguments) == positional


@pytest.mark.parametrize("module", ALL)
def test_every_released_name_is_exported_and_takes_its_released_arguments(module):
    package = import_module(module)
    assert set(ALL[module].split()) <= set(package.__all__)
    for name in ALL[module].split():
        value = getattr(package, name)
        if name in PARAMETERS:
            check_takes(value, PARAMETERS[name])


def test_a_pickle_finds_every_name_in_the_module_that_defined_it():
    public = {name: getattr(import_module(module), name) for module, name in pairs(ALL)}
    for module, name in pairs(HOMES):
        assert pickle.loads(f"clightning_admm.{module}\n{name}\n.".encode()) is public[name]


@pytest.mark.parametrize(("module", "name"), pairs(UNLISTED))
def test_a_moved_module_is_the_new_one_under_its_old_path(module, name):
    new = import_module(f"lightning_admm.{MOVED[module]}")
    assert import_module(f"lightning_admm.{module}") is new
    assert pickle.loads(f"clightning_admm.{module}\n{name}\n.".encode()) is getattr(new, name)


def test_the_documented_table_printer_stays():
    check_takes(import_module("lightning_admm.tables").print_report, "report * console=")


def test_a_config_may_name_a_class_by_its_old_module(capsys):
    line = "fit --config digits-binary --print_config --admm.update=lightning_admm.core.updates.Soft"
    line += " --admm.update.beta=2 --admm.inner_stop=lightning_admm.core.inner_stop.Inexact"
    with pytest.raises(SystemExit, match="0"):
        main([*line.split(), "--admm.inner_stop.gamma=0.5"])
    admm = yaml.safe_load(capsys.readouterr().out)["admm"]["init_args"]
    assert resolve_name(admm["update"]["class_path"]) is lightning_admm.Soft
    assert resolve_name(admm["inner_stop"]["class_path"]) is lightning_admm.Inexact
    assert admm["inner_stop"]["init_args"] == {"gamma": 0.5, "mu": 0}


@pytest.mark.parametrize("name", ["hooks.holder\nHolder", "core.textbook\nSettings"])
def test_the_classes_in_released_pickles_of_a_module_and_a_callback_are_found(name):
    assert isinstance(pickle.loads(f"clightning_admm.{name}\n.".encode()), type)
