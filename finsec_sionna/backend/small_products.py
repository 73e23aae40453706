"""Products of tiny complex matrices in real arithmetic, which compilers fuse."""

from .protocol import T, Tensor

_MOST_TERMS, _MOST_ENTRIES = 8, 16


def is_tiny(x: Tensor, y: Tensor) -> bool:
    """Whether x·yᴴ is. A single matrix for all blocks is better served by one large product."""
    rows, columns, terms = x.shape[-2], y.shape[-2], x.shape[-1]
    if None in (rows, columns, terms) or min(len(x.shape), len(y.shape)) < 3:
        return False
    return 0 < terms <= _MOST_TERMS and rows * columns <= _MOST_ENTRIES


def adjoint_product(x_re: T, x_im: T, y_re: T, y_im: T) -> tuple[T, T]:
    """The real and the imaginary part of x·yᴴ."""
    terms = []
    for k in range(x_re.shape[-1]):
        a, b = x_re[..., None, k], x_im[..., None, k]
        c, d = y_re[..., None, :, k], y_im[..., None, :, k]
        terms.append((a * c + b * d, b * c - a * d))
    re, im = (sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))
    return re, im


def minus_product(x: T, columns: T, rows: T) -> T:
    """x − columns·rows. For a few rows, this is faster than a matrix product."""
    for i in range(rows.shape[-2]):
        x = x - columns[..., i, None] * rows[..., None, i, :]
    return x
