from collections import Counter

import dask
import dask.array as da
import numpy as np

from srff_dask.execution.cluster import inlined
from srff_dask.execution.graph import Graph
from tests.support import normal_rows


def test_only_shared_blocks_stay_tasks_and_each_is_read_once():
    X, reads = normal_rows(40, 2), Counter()

    def read(block, block_id=None):
        reads[block_id[0]] += 1
        return block

    array, graph = da.from_array(X, chunks=(4, 2)).map_blocks(read, meta=X[:0]) * 2, Graph()
    spans = (0, 10), (10, 20), (20, 40)
    keys = [graph.task(np.sum, graph.rows(array, *span)).key for span in spans]
    tasks = inlined(graph.to_dict(), keys)
    assert {key[1] for key in tasks.keys() - set(keys)} == {2}
    np.testing.assert_allclose(dask.get(tasks, keys), [2 * X[a:b].sum() for a, b in spans])
    assert reads == dict.fromkeys(range(10), 1)


def test_an_output_that_another_needs_is_kept():
    graph = Graph()
    first = graph.task(np.negative, graph.constant(3))
    keys = [first.key, graph.task(np.square, first).key]
    assert dask.get(inlined(graph.to_dict(), keys), keys) == (-3, 9)


def test_a_tree_of_merges_stays_a_tree():
    graph = Graph()
    level = [graph.task(np.negative, number) for number in range(16)]
    ticks = [graph.task(np.sign, leaf) for leaf in level]
    while len(level) > 1:
        level = [graph.task(np.add, *level[i : i + 2]) for i in range(0, len(level), 2)]
    tasks = inlined(graph.to_dict(), [output.key for output in level + ticks])
    assert max(len(task.dependencies) for task in tasks.values()) == 2
    assert dask.get(tasks, level[0].key) == -120
