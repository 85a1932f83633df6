"""Matching cluster labels and time orders to the rows that a model kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from chandwich._errors import listing
from chandwich.sandwich._clusters import Grouping, check_order, label_vectors, read_clusters


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a fit, among those that the model was given.

    Attributes
    ----------
    index : Index
        Their labels.
    labelled : bool
        Whether the labels came with the data, rather than being positions.
    masks : tuple of ndarray
        Which rows were kept, for each longer list of rows that the user may have in hand.
    data : DataFrame or None
        The table that a formula was evaluated in.
    """

    index: pd.Index
    labelled: bool = False
    masks: tuple[np.ndarray, ...] = ()
    data: pd.DataFrame | None = None

    def without(self, dropped: np.ndarray) -> "Rows":
        """These rows less the `dropped` ones."""
        masks = [mask.copy() for mask in self.masks]
        for mask in masks:
            mask[np.flatnonzero(mask)[dropped]] = False
        return Rows(self.index[~dropped], self.labelled, (*masks, ~dropped), self.data)

    def kept(self, values: Any, argument: str) -> Any:
        """A vector, or a column of the data by name, less the rows that the model dropped."""
        if isinstance(values, str):
            values = self._column(values, argument)
        mask = next((mask for mask in self.masks if len(mask) == len(values)), None)
        if isinstance(values, pd.Index):
            return values if mask is None else values[mask]
        if not isinstance(values, pd.Series):
            return (
                values if mask is None else pd.Index(pd.Series(values)[mask], tupleize_cols=False)
            )
        chosen = values if mask is None else values[mask]
        if self.labelled and not chosen.index.equals(self.index):
            shared = values.index[values.index.isin(self.index)]
            if mask is not None and shared.equals(self.index):  # the dropped rows have moved
                shared = shared[::-1]
            check_order(shared, self.index, "the model's rows", argument)
        return chosen

    def labels(self, cluster: Any) -> Any:
        """A `cluster` argument over the kept rows: one vector, or a list of them."""
        lengths = [len(self.index), *map(len, self.masks)]
        listed = isinstance(cluster, list | tuple)
        if isinstance(cluster, str):
            ways = [cluster]
        elif listed and len(cluster) not in lengths and self._are_columns(cluster):
            ways = list(cluster)
        else:
            ways = label_vectors(cluster, len(cluster) if listed and len(cluster) in lengths else 0)
        ways = [self.kept(list(w) if isinstance(w, tuple) else w, "cluster") for w in ways]
        return ways[0] if len(ways) == 1 else ways

    def clusters(self, cluster: Any) -> tuple[Grouping, ...]:
        """Read a `cluster` argument."""
        return read_clusters(self.labels(cluster), len(self.index))

    def _are_columns(self, names: Any) -> bool:
        if not names or not all(isinstance(name, str) for name in names):
            return False
        return len(names) <= 3 or (self.data is not None and names[0] in self.data)

    def _column(self, name: str, argument: str) -> pd.Series:
        if self.data is None:
            raise TypeError(
                f"{argument}={name!r} names a column, but only a model fitted by formula keeps "
                f"its table. Pass the column itself, as in {argument}=data[{name!r}]."
            )
        if name not in self.data:
            raise ValueError(
                f"{argument}={name!r} is not a column of the model's data, which has "
                f"{listing(self.data.columns)}."
            )
        return self.data[name]
