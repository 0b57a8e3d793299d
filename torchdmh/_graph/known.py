"""What is known of each of torch's operations, by its name in ATen."""

from __future__ import annotations


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Continuous with a continuous slope wherever they are finite, and with a second backward pass.
SMOOTH = _names("""
    add sub rsub mul div neg reciprocal pow addcmul addcdiv lerp
    exp exp2 expm1 log log2 log10 log1p xlogy special_xlog1py logaddexp logaddexp2
    sin cos tan sinh cosh tanh atan asinh atanh sinc deg2rad rad2deg
    erf erfc erfinv special_erfcx special_ndtri special_log_ndtr lgamma mvlgamma digamma polygamma
    i0 special_i0e special_i1 special_i1e
    sigmoid logit log_sigmoid_forward softplus silu gelu mish celu glu _softmax _log_softmax
    binary_cross_entropy binary_cross_entropy_with_logits mse_loss nll_loss_forward
    nll_loss2d_forward huber_loss smooth_l1_loss soft_margin_loss
    sum mean var std var_mean std_mean prod cumsum cumprod logsumexp logcumsumexp trace
    dot vdot mv mm bmm addmm addmv addr addbmm baddbmm linalg_cross _trilinear
    convolution avg_pool2d avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d
    native_layer_norm native_group_norm native_batch_norm _native_batch_norm_legit_no_training
    linalg_cholesky_ex cholesky_solve cholesky_inverse linalg_solve_triangular triangular_solve
    _linalg_solve_ex linalg_inv_ex _linalg_det _linalg_slogdet linalg_matrix_exp
    _fft_r2c _fft_c2r _fft_c2c complex _conj_physical
    clone copy _to_copy _unsafe_view view_copy fill zero cat stack repeat flip roll rot90 tril triu
    diag_embed diagonal_copy block_diag constant_pad_nd reflection_pad1d reflection_pad2d
    replication_pad1d replication_pad2d unsafe_split unsafe_split_with_sizes
    where masked_fill masked_select masked_scatter index _unsafe_index index_select gather take
    embedding index_put _index_put_impl index_add index_copy index_fill scatter scatter_add
    slice_scatter select_scatter diagonal_scatter
    tanh_backward sigmoid_backward softplus_backward gelu_backward log_sigmoid_backward
    _softmax_backward_data _log_softmax_backward_data slice_backward select_backward
""")

# Smooth but for a point, which an argument may touch: sqrt(x * x) is abs(x).
SINGULAR = _names("sqrt rsqrt hypot asin acos acosh")

# Continuous, with a kink where the result stops being the first argument.
KINKS = _names("""
    abs relu leaky_relu _prelu_kernel elu hardtanh clamp clamp_min clamp_max maximum minimum
    fmax fmin
""")

# Continuous, with kinks that we do not place.
KINKED = _names("""
    amax amin max min aminmax sort topk median kthvalue cummax cummin max_pool2d_with_indices
    hardsigmoid hardswish softshrink linalg_vector_norm dist _cdist_forward _pdist_forward
""")

# The kinks of neural networks. Each may be too faint to see, but there are many.
ACTIVATIONS = _names("relu leaky_relu _prelu_kernel elu hardtanh max_pool2d_with_indices")

# Constant between jumps.
STEPS = _names("sign sgn round floor ceil trunc floor_divide heaviside")

ORDERINGS = _names("lt le gt ge")

# These use a tensor's shape and no more.
SHAPE_ONLY = _names("""
    empty_like zeros_like ones_like full_like new_empty new_empty_strided new_zeros new_ones
    new_full
""")

PRODUCTS = _names("""
    dot mv mm bmm addmm addmv baddbmm convolution linalg_solve_triangular triangular_solve
    cholesky_solve _linalg_solve_ex
""")
