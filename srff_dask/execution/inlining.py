"""Moving the reading of input blocks into the one task that uses them.

On a cluster each task costs the scheduler a millisecond or two, and a block that one worker has
read is often copied to another. With small blocks that is more than the work on them.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from dask.core import get_dependencies
from dask.task_spec import Alias, GraphNode

# A block, its conversion to numbers, and a few steps of the caller's that Dask did not fuse.
_DEEPEST = 8


def inlined(tasks: dict[Any, Any], outputs: Sequence[Any]) -> dict[Any, Any]:
    """The same graph, in which each output computes what it alone needs. Nothing runs twice."""
    needs = {key: get_dependencies(tasks, key) for key in tasks}
    users = Counter([*outputs, *(needed for keys in needs.values() for needed in keys)])
    result = dict(tasks)

    def with_own_inputs(node: GraphNode, key: Any, depth: int) -> GraphNode:
        own = [k for k in needs[key] if users[k] == 1 and isinstance(tasks.get(k), GraphNode)]
        if not own or depth == _DEEPEST:
            return node
        inputs = {k: with_own_inputs(result.pop(k), k, depth + 1) for k in own}
        return inputs[own[0]] if isinstance(node, Alias) else node.substitute(inputs)

    for key in outputs:
        if not isinstance(tasks[key], Alias):
            result[key] = with_own_inputs(tasks[key], key, 0)
    return result
