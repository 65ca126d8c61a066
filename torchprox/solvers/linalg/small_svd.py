"""The thin SVD as a custom op, which is several times faster than torch's on a batch of small matrices."""

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers.native.custom_op import rowwise_op
from torchprox.solvers.native.threads import over_rows

# Where the Jacobi kernel beats LAPACK.
_FEWEST_MATRICES, _MOST_ROWS, _MOST_COLUMNS = 16, 64, 16


def suits_jacobi(x: Tensor) -> bool:
    rows, columns = max(x.shape[-2:]), min(x.shape[-2:])
    return x.is_cpu and x.shape[:-2].numel() >= _FEWEST_MATRICES and rows <= _MOST_ROWS and columns <= _MOST_COLUMNS


def _empty_factors(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    *batch, _, columns = x.shape
    return x.new_empty(x.shape), x.new_empty(*batch, columns), x.new_empty(*batch, columns, columns)


@rowwise_op("tall_svd", fake=_empty_factors)
def tall_svd(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, S and Vᵀ of matrices with at least as many rows as columns, without gradients.

    The values may come in any order, and the column of U that belongs to a zero value may be zero.
    """
    count, (rows, columns) = x.shape[:-2].numel(), x.shape[-2:]
    if not suits_jacobi(x):
        u, values, vh = torch.linalg.svd(x, full_matrices=False)
        return u.contiguous(), values, vh.contiguous()
    from torchprox.solvers.linalg.small_svd_kernel import svd_blocks
    from torchprox.solvers.native.lanes import LANES

    matrices, batch = x.contiguous().numpy(force=True).reshape(count, rows, columns), x.shape[:-2]
    factors = [np.empty((count, *shape), matrices.dtype) for shape in ((rows, columns), (columns,), (columns, columns))]
    over_rows(svd_blocks, -(-count // LANES), rows * columns**2, matrices, *factors)
    u, values, vh = (torch.from_numpy(each.reshape(*batch, *each.shape[1:])) for each in factors)
    return u, values, vh
