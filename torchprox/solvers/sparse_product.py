"""Products with a thresholded matrix, as custom ops for traced graphs. They use BLAS when few entries are zero."""

from torch import Tensor

from torchprox.solvers.custom_op import rowwise_op

_DENSEST = 0.1


def _is_sparse(x: Tensor) -> bool:
    from torchprox.solvers.sparse_product_kernel import count_nonzero

    return count_nonzero(x.numpy()) < _DENSEST * x.numel()


@rowwise_op("sparse_product", fake=lambda x, factor: x.new_empty(len(x), factor.shape[1]))
def sparse_product(x: Tensor, factor: Tensor) -> Tensor:
    """x @ factor, for a finite `factor`."""
    from torchprox.solvers.sparse_product_kernel import sparse_times

    x = x.contiguous()
    if not _is_sparse(x):
        return x @ factor
    out = x.new_zeros(len(x), factor.shape[1])
    sparse_times(x.numpy(), factor.contiguous().numpy(), out.numpy())
    return out


@rowwise_op("masked_product", fake=lambda x, factor, mask: x.new_empty(mask.shape))
def masked_product(x: Tensor, factor: Tensor, mask: Tensor) -> Tensor:
    """x @ factorᵀ wherever `mask` is not zero; the other entries may be zero instead."""
    from torchprox.solvers.sparse_product_kernel import times_where

    mask = mask.contiguous()
    if not _is_sparse(mask):
        return x @ factor.T
    out = x.new_zeros(mask.shape)
    times_where(x.contiguous().numpy(), factor.contiguous().numpy(), mask.numpy(), out.numpy())
    return out
