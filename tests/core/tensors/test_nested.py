from collections import OrderedDict, defaultdict, deque

import torch

from ratelab import CodecOutput
from ratelab.tensors.nested import leaves_with_paths, map_tensors, tensors_in


def test_mapping_keeps_each_container_and_leaves_the_original_alone():
    one = torch.ones(1)
    parts = [
        CodecOutput(one, one),
        one.max(0),
        torch.Size([2]),
        deque([one]),
        defaultdict(list, k=one),
        "text",
    ]
    nested = OrderedDict(parts=parts)
    mapped = map_tensors(lambda tensor: tensor + 1, nested)
    assert type(mapped) is OrderedDict and list(map(type, mapped["parts"])) == list(map(type, parts))
    assert list(map(int, tensors_in(mapped))) == [2, 2, 2, 1, 2, 2]
    assert list(map(int, tensors_in(nested))) == [1, 1, 1, 0, 1, 1]


def test_paths_name_keys_and_indices():
    assert dict(leaves_with_paths({"a": [1, {"b": "c"}], "d": ()})) == {("a", 0): 1, ("a", 1, "b"): "c"}
