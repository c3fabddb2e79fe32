"""Finding the `Metric` or `SetMetric` that a name, `file.py:name` or a function stands for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ratelab.errors import RatelabError
from ratelab.eval.quality.metric import AnyMetric, Metric, SetMetric, image_function, name_of
from ratelab.eval.quality.names import METRICS, TIMES, expanded, is_ours, metric_key, our_metric
from ratelab.loading.user_code import load_member

if TYPE_CHECKING:
    from torch import Tensor

MetricLike = str | AnyMetric | Callable[..., "Tensor"]
_OTHER_COLUMNS = {"bpp", "bytes", "rate_raised", "image", "codec", "setting", "kind", *TIMES}


def choose_metrics(given: Sequence[MetricLike] | MetricLike) -> dict[str, AnyMetric]:
    """The metrics of a measurement, by key. Each is checked to have its libraries and files.

    Measuring needs no direction, since a curve shows its own. So a bare function is not tried for one.
    """
    chosen: dict[str, AnyMetric] = {}
    for item in expanded(given if isinstance(given, Iterable) and not isinstance(given, str) else [given]):
        metric = _found(item)[0]
        key = metric.name
        is_reserved = key.partition(":")[0] in _OTHER_COLUMNS or metric_key(key) in METRICS
        if (is_reserved and not is_ours(metric)) or not _is_same(chosen.get(key, metric), metric):
            raise RatelabError(f"the name {key!r} is taken; give the metric another, as in Metric(NAME, …)")
        metric.prepare()
        chosen[key] = metric
    return chosen


def find_metric(given: MetricLike, known: Mapping[str, Any], device: Any = "cpu") -> Any:
    """The metric for a loss: the entry of `known`, or one of ours, or the user's with its direction."""
    from ratelab.eval.quality.probes import with_direction

    if isinstance(given, str) and given in known:
        return known[given]
    metric, is_bare = _found(given)
    return with_direction(metric, device) if is_bare and isinstance(metric, Metric) else metric


def _is_same(a: AnyMetric, b: AnyMetric) -> bool:
    """Whether two metrics of one name are the same. Ours are made anew each time that they get options."""
    functions = [(image_function(metric), getattr(metric, "distance", None)) for metric in (a, b)]
    return functions[0] == functions[1] or (is_ours(a) and is_ours(b))


def _found(given: MetricLike) -> tuple[AnyMetric, bool]:
    """The metric, and whether it was a bare function, whose direction is unknown."""
    if isinstance(given, str) and ".py:" not in given:
        return our_metric(given), False
    found = load_member(given) if isinstance(given, str) else given
    if isinstance(found, Metric | SetMetric):
        return found, False
    if not callable(found) or isinstance(found, type):
        raise RatelabError(
            f"a metric is a name, a Metric, a SetMetric or a function of (original, decoded), not {given!r}"
        )
    name = given.rpartition(":")[2] if isinstance(given, str) else name_of(found)
    return Metric(name, found, higher_is_better=False), True
