"""Moving the reading of input blocks into the one task that uses them.

On a cluster each task costs the scheduler a millisecond or two, and a block that one worker has
read is often copied to another. With small blocks that is more than the work on them.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from dask.core import get_dependencies
from dask.task_spec import Alias, DataNode, GraphNode

# A block, its conversion to numbers, and a few steps of the caller's that Dask did not fuse.
_DEEPEST = 8


def inlined(tasks: dict[Any, Any], outputs: Sequence[Any]) -> dict[Any, Any]:
    """The same graph, in which each output computes what it alone needs. Nothing runs twice."""
    needs = {key: get_dependencies(tasks, key) for key in tasks}
    users = Counter([*outputs, *(needed for keys in needs.values() for needed in keys)])
    result = dict(tasks)

    def is_own(key: Any) -> bool:
        """A task that joins results stays apart, or a whole tree's leaves would be held at once."""
        joined = [k for k in needs.get(key, ()) if not isinstance(tasks.get(k), DataNode)]
        return users[key] == 1 and isinstance(tasks.get(key), GraphNode) and len(joined) < 2

    def with_own_inputs(node: GraphNode, key: Any, depth: int) -> GraphNode:
        own = [k for k in needs[key] if is_own(k)]
        if not own or depth == _DEEPEST:
            return node
        inputs: dict[Any, Any] = {k: with_own_inputs(result.pop(k), k, depth + 1) for k in own}
        return inputs[own[0]] if isinstance(node, Alias) else node.substitute(inputs)

    for key in outputs:
        if not isinstance(tasks[key], Alias):
            result[key] = with_own_inputs(tasks[key], key, 0)
    return result
