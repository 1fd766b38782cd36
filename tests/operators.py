"""The operators that Apple's MPS or deterministic CUDA refuse, in any torch from 2.9 on."""

import re
from functools import cache
from pathlib import Path

import torch
import torchgen
import yaml

# These have an MPS kernel in the operator table of torch 2.14, and none in that of 2.9.
NEW_ON_MPS = """
    _assert_async _cdist_backward _cholesky_solve_helper _compute_linear_combination _ctc_loss
    _ctc_loss_backward _dirichlet_grad _embedding_bag _embedding_bag_backward _embedding_bag_dense_backward
    _embedding_bag_forward_only _embedding_bag_per_sample_weights_backward _linalg_eigh _linalg_svd
    _sample_dirichlet _standard_gamma _standard_gamma_grad _unique _upsample_bicubic2d_aa_backward
    _upsample_bilinear2d_aa_backward binomial cauchy cholesky_inverse cholesky_solve gcd geometric geqrf
    grid_sampler_2d_backward grid_sampler_3d_backward index_reduce lcm linalg_householder_product linalg_lstsq
    linalg_lu linalg_lu_solve linalg_matrix_exp linalg_qr log_normal mvlgamma native_group_norm_backward
    nonzero_static poisson special_erfcx unique_dim vdot
"""

# What the docstrings of `torch.use_deterministic_algorithms` in 2.9 and 2.14 list, by operator.
NONDETERMINISTIC = """
    avg_pool3d_backward _adaptive_avg_pool2d_backward _adaptive_avg_pool3d_backward
    max_pool3d_with_indices_backward adaptive_max_pool2d_backward fractional_max_pool2d_backward
    fractional_max_pool3d_backward max_unpool2d max_unpool3d upsample_linear1d_backward
    upsample_bilinear2d_backward upsample_bicubic2d_backward upsample_trilinear3d_backward
    reflection_pad1d_backward reflection_pad2d_backward reflection_pad3d_backward nll_loss2d_forward
    _ctc_loss_backward put histc kthvalue grid_sampler_2d_backward grid_sampler_3d_backward
"""
_NEW, _NONDETERMINISTIC = set(NEW_ON_MPS.split()), set(NONDETERMINISTIC.split())
_NONDETERMINISTIC_IF = {
    "bincount": lambda args, kwargs: len(args) > 1 and args[1] is not None,
    "median": lambda args, kwargs: len(args) > 1,
    "cumsum": lambda args, kwargs: (kwargs.get("dtype") or args[0].dtype).is_floating_point,
    "scatter_reduce": lambda args, kwargs: args[4] == "prod",
}

# Torch picks these for tensors that really are on the CPU, and others on a device.
_CHOSEN_FOR_THE_CPU = re.compile("for_cpu|mkldnn|slow_conv|_native_multi_head|_transformer_encoder|_nested_")


@cache
def without_mps_kernel():
    """The overloads with a kernel for the CPU and none for MPS, in the installed torch's table."""
    text = (Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml").read_text()
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    table = {entry["func"].partition("(")[0]: entry for entry in yaml.load(text, loader)}

    def backends(entry):
        delegate = table.get(entry.get("structured_delegate"), {})
        return " ".join([*entry.get("dispatch", ()), *delegate.get("dispatch", ())])

    return {
        name
        for name, entry in table.items()
        if re.search(r"\bCPU\b", backends(entry))
        and not re.search(r"\bMPS\b|Composite", backends(entry))
        and not _CHOSEN_FOR_THE_CPU.search(name)
    }


def objection(func, args, kwargs, tensors):
    """Why a device would refuse this call, whose inputs and outputs there are `tensors`, or None."""
    name = func.overloadpacket.__name__.rstrip("_")
    if any(tensor.dtype in (torch.float64, torch.complex128) for tensor in tensors):
        return "MPS has no float64"
    if func.name().removeprefix("aten::") in without_mps_kernel():
        return "MPS has no kernel for it"
    if name in _NEW:
        return "MPS has no kernel for it in torch 2.9"
    if name in _NONDETERMINISTIC or _NONDETERMINISTIC_IF.get(name, lambda *_: False)(args, kwargs):
        return "deterministic CUDA refuses it"
    return None
