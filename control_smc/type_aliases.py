"""Type aliases that recur in signatures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike, NDArray

type Array = NDArray[Any]
type Channels = int | str | Sequence[int | str] | Array  # Signals selected by index or label.
type Labelled = Mapping[Any, Any]  # Keyed by label or index. A pandas Series or DataFrame is also valid.
type Signal = ArrayLike | Sequence[ArrayLike] | Callable[[Any], ArrayLike] | Labelled
