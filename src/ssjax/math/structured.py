"""Square matrices of a declared pattern, whose products cost O(n) for each column.

A structural model's transition is block diagonal, and its large blocks are shifts or rotations.
`A P A'` then costs O(n^2) in place of O(n^3).
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.math import linalg

BlockKind: TypeAlias = Literal["dense", "rotations", "companion", "transposed companion"]

# With fewer states, or a larger share of them in dense blocks, one dense product is faster.
_FEWEST_STATES = 10
_LARGEST_DENSE_SHARE = 0.7


class BlockPattern(NamedTuple):
    """Where one diagonal block of a matrix may be other than zero.

    | Kind | Entries |
    |---|---|
    | "dense" | Any |
    | "rotations" | 2 by 2 blocks along the diagonal |
    | "companion" | Any first row, and ones below the diagonal: a dummy season |
    | "transposed companion" | Any first column, and ones above the diagonal: an ARMA model |
    """

    kind: BlockKind
    size: int


_TRANSPOSED_KIND: dict[BlockKind, BlockKind] = {
    "companion": "transposed companion",
    "transposed companion": "companion",
}


def fastest_patterns(patterns: Sequence[BlockPattern]) -> Sequence[BlockPattern]:
    """These blocks, or one dense block if that is faster."""
    states = sum(pattern.size for pattern in patterns)
    dense = sum(pattern.size for pattern in patterns if pattern.kind == "dense")
    if states < _FEWEST_STATES or dense > _LARGEST_DENSE_SHARE * states:
        return [BlockPattern(kind="dense", size=states)]
    return patterns


class _Block(eqx.Module):
    pattern: BlockPattern = eqx.field(static=True)
    entries: Float[Array, "..."]
    """The whole block; or the stack of rotations; or the companion's first row or column."""

    @staticmethod
    def of(pattern: BlockPattern, block: Float[Array, "k k"]) -> "_Block":
        match pattern.kind:
            case "dense":
                entries = block
            case "rotations":
                grid = block.reshape(pattern.size // 2, 2, pattern.size // 2, 2)
                entries = linalg.diagonal(grid.transpose(1, 3, 0, 2)).transpose(2, 0, 1)
            case "companion":
                entries = block[0]
            case "transposed companion":
                entries = block[:, 0]
        return _Block(pattern=pattern, entries=entries)

    def transposed(self) -> "_Block":
        if self.pattern.kind in _TRANSPOSED_KIND:
            pattern = self.pattern._replace(kind=_TRANSPOSED_KIND[self.pattern.kind])
            return _Block(pattern=pattern, entries=self.entries)
        return _Block(pattern=self.pattern, entries=jnp.swapaxes(self.entries, -1, -2))

    def computed_rows(self, x: Float[Array, "k m"]) -> Float[Array, "j m"]:
        """The rows of `block @ x` that are more than copies: a companion's first, or else all."""
        match self.pattern.kind:
            case "dense":
                return linalg.matmul(self.entries, x)
            case "rotations":
                pairs = x.reshape(-1, 1, 2, x.shape[1])
                return linalg.total(self.entries[..., None] * pairs, 2).reshape(x.shape)
            case "companion":
                return jnp.sum(self.entries[:, None] * x, axis=0, keepdims=True)
            case "transposed companion":
                return linalg.outer(self.entries, x[0]) + jnp.pad(x[1:], ((0, 1), (0, 0)))


class StructuredMatrix(eqx.Module):
    """A block-diagonal matrix where `active` holds, and the identity where it does not."""

    blocks: tuple[_Block, ...]
    active: Bool[Array, ""]

    @staticmethod
    def of(
        patterns: Sequence[BlockPattern], matrix: Float[Array, "n n"], active: Bool[Array, ""]
    ) -> "StructuredMatrix":
        """The entries of `matrix` that its `patterns` leave free."""
        blocks = [
            _Block.of(pattern, matrix[states, states])
            for pattern, states in zip(patterns, _slices(patterns), strict=True)
        ]
        return StructuredMatrix(blocks=tuple(blocks), active=active)

    @property
    def T(self) -> "StructuredMatrix":
        """The transpose."""
        blocks = tuple(block.transposed() for block in self.blocks)
        return StructuredMatrix(blocks=blocks, active=self.active)

    @property
    def is_dense(self) -> bool:
        """Whether it is one dense block."""
        return [block.pattern.kind for block in self.blocks] == ["dense"]

    def __abs__(self) -> "StructuredMatrix":
        return StructuredMatrix(blocks=jax.tree.map(jnp.abs, self.blocks), active=self.active)

    def __matmul__(self, x: Float[Array, "n *m"]) -> Float[Array, "n *m"]:
        if x.ndim > 1:
            product = self._times(x)
        elif self.is_dense:
            product = linalg.matvec(self.blocks[0].entries, x)
        else:
            product = self._times(x[:, None])[:, 0]
        return jnp.where(self.active, product, x)

    def sandwich(
        self, cov: Float[Array, "n n"], plus: Float[Array, "n n"] | float = 0.0
    ) -> Float[Array, "n n"]:
        """`A cov A' + plus` for symmetric matrices, and symmetric to within rounding.

        Between two rows that copy the state before them, the product is `cov` moved one place down
        its diagonal. Only the other rows, and by symmetry those columns, are computed.
        """
        if self.is_dense:
            matrix = self.blocks[0].entries
            # A product reads its right factor by columns, and those of `cov` are its rows.
            product = linalg.matmul(linalg.matmul(matrix, cov.T), matrix.T)
            return jnp.where(self.active, product, cov) + plus
        if not any(block.pattern.kind == "companion" for block in self.blocks):
            return jnp.where(self.active, self._times(self._times(cov).T), cov) + plus
        plus = jnp.broadcast_to(plus, cov.shape)
        rows = [block.computed_rows(cov[states]) for block, states in self._placed_blocks()]
        columns = self._times(jnp.concatenate(rows).T)
        shifted = jnp.pad(cov[:-1, :-1], ((1, 0), (1, 0)))
        result = jnp.where(self.active, shifted, cov) + plus
        written = 0
        for first, count in _runs(self._placed_blocks(), rows):
            own = slice(first, first + count)
            border = columns[:, written : written + count].T
            border = jnp.where(self.active, border, cov[own]) + plus[own]
            result = lax.dynamic_update_slice(result, border.T, (0, first))
            result = lax.dynamic_update_slice(result, border, (first, 0))
            written += count
        return result

    def _times(self, x: Float[Array, "n m"]) -> Float[Array, "n m"]:
        rows = []
        for block, states in self._placed_blocks():
            rows.append(block.computed_rows(x[states]))
            if block.pattern.kind == "companion":
                rows.append(x[states][:-1])
        return jnp.concatenate(rows)

    def _placed_blocks(self) -> list[tuple[_Block, slice]]:
        slices = _slices([block.pattern for block in self.blocks])
        return list(zip(self.blocks, slices, strict=True))


def product(
    matrix: Float[Array, "k n"] | StructuredMatrix, x: Float[Array, "n m"]
) -> Float[Array, "k m"]:
    """`matrix @ x`, for a matrix of either kind."""
    return matrix @ x if isinstance(matrix, StructuredMatrix) else linalg.matmul(matrix, x)


def _slices(patterns: Sequence[BlockPattern]) -> list[slice]:
    slices = []
    first = 0
    for pattern in patterns:
        slices.append(slice(first, first + pattern.size))
        first += pattern.size
    return slices


def _runs(placed: list[tuple[_Block, slice]], rows: list[Array]) -> list[tuple[int, int]]:
    """The first index and the length of each unbroken run of computed rows."""
    runs: list[tuple[int, int]] = []
    for (_, states), computed in zip(placed, rows, strict=True):
        if runs and sum(runs[-1]) == states.start:
            first, count = runs.pop()
            runs.append((first, count + len(computed)))
        else:
            runs.append((states.start, len(computed)))
    return runs
