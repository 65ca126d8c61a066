"""Writing part of a tape again, with other numbers in the place of some that it had worked out."""

from collections.abc import Sequence

import numpy as np

from torchprox.inference.tracing.lowering.tape import Value


def substituted(values: Sequence[Value], old: np.ndarray, new: np.ndarray) -> list[Value]:
    """These values as they would be if the positions `old` held what the positions `new` do."""
    tape = values[0].tape
    numbers = tape.needed(np.concatenate([value.at.ravel() for value in values]), old)[0]
    places = np.arange(tape.starts[-1] + tape.nodes[-1].size)
    places[old] = new
    for node in [tape.nodes[number] for number in numbers]:
        own = slice(node.start, node.start + node.size)
        if len(node.sources):
            places[own] = tape.gathered(places[node.sources])
        elif node.step is not None:
            places[own] = tape.repeated(node, [places[start : start + size] for start, size in node.operands])
        places[old] = new
    return [Value(tape, places[value.at], value.scale, value.shift) for value in values]
