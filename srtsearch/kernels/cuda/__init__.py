"""A pass on a GPU, as a few fused CUDA kernels: the host pays for each launch, whatever its size.

No kernel uses atomics, so the same input always gives the same bits.
"""
