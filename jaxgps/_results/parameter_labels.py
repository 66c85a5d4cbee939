"""Labels for a pytree of parameters, in the order in which the user wrote them."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxgps._runtime.blocks import Tree, in_written_order


@dataclass(frozen=True)
class Layout:
    """JAX sorts a dict's keys when it flattens. Tables keep the written order instead."""

    template: Tree  # the pytree, each leaf holding its positions in JAX's flat vector
    blocks: dict[str, np.ndarray]  # each leaf's name and positions, in written order
    labels: list[str]  # in written order

    @property
    def order(self) -> np.ndarray:
        """Takes a flat vector to written order."""
        return np.concatenate(list(self.blocks.values()))

    def named(self, positions: np.ndarray) -> list[str]:
        """The labels of some positions in the flat vector, in written order."""
        return np.array(self.labels)[np.isin(self.order, positions)].tolist()

    def blocks_of(self, positions: np.ndarray) -> list[str]:
        """Like `named`, but a block that is there in full goes by its name."""
        names = []
        for name, block in self.blocks.items():
            chosen = block[np.isin(block, positions)]
            names += [name] if 0 < len(chosen) == len(block) else self.named(chosen)
        return names

    def tree(self, flat: Tree) -> Tree:
        return in_written_order(jax.tree.map(lambda at: flat[at], self.template), self.template)


def _written_rank(tree: Tree, path: tuple[Tree, ...]) -> list[int]:
    rank = []
    for entry in path:
        if isinstance(entry, jax.tree_util.DictKey):
            rank.append(list(tree).index(entry.key))
            tree = tree[entry.key]
        elif isinstance(entry, jax.tree_util.SequenceKey):
            rank.append(entry.idx)
            tree = tree[entry.idx]
        else:
            break
    return rank


def layout_of(tree: Tree, root: str = "theta") -> Layout:
    leaves, structure = jax.tree.flatten_with_path(tree)
    starts = np.cumsum([0, *(np.size(leaf) for _, leaf in leaves)])
    positions = [
        start + np.arange(np.size(leaf)).reshape(np.shape(leaf))
        for start, (_, leaf) in zip(starts, leaves, strict=False)
    ]
    blocks, labels = {}, []
    for i in sorted(range(len(leaves)), key=lambda i: _written_rank(tree, leaves[i][0])):
        name = jax.tree_util.keystr(leaves[i][0], simple=True, separator=".") or root
        blocks[name] = np.ravel(positions[i])
        cells = np.ndindex(np.shape(positions[i]))
        labels += [f"{name}[{','.join(map(str, cell))}]" if cell else name for cell in cells]
    return Layout(in_written_order(jax.tree.unflatten(structure, positions), tree), blocks, labels)
