"""A perceptron with two hidden layers of ReLUs, which goes on learning from the image that it codes.

At first it takes a step of RMSProp after each batch of samples, and later after one batch in four, since a
step costs more than the batch's predictions. The first unit of each layer is held at one, so its weights are
the next layer's biases.
"""

import numpy as np

from ratelab.native.compilation import at, helper, inlined
from ratelab.native.records import Record, record
from ratelab.native.vectors import combination, load_row, sqrt, store_row, where_above

INPUTS, OUTPUTS = 64, 16
_FIRST, _SECOND = 32, 32
_BATCH = 32
_SKIPPED_BATCHES = 3
_LAST_RATE, _SETTLING = 0.3, 1000.0  # the rate falls over so many steps, towards this share of `rate`
_LEAST_FADE = 0.005  # of the mean squared gradients
_LEAST_SQUARE = 1e-3
_LEAST_UNIT = 1e-6  # a smaller activation counts as zero, so that none becomes subnormal


def _layer(inputs: int, outputs: int) -> np.dtype:
    return record(
        weights=("f4", (inputs, outputs)),
        transposed=("f4", (outputs, inputs)),
        squares=("f4", (inputs, outputs)),
        inputs=("f4", (_BATCH, inputs)),
        gradients=("f4", (_BATCH, outputs)),  # of the loss, by the outputs
    )


NETWORK = record(
    rate="f8",
    steps="i8",
    eager_steps="i8",  # the first steps, which skip no samples
    row="i8",  # of the batch
    skipping="i8",  # samples to skip before the next batch
    outputs=("f4", OUTPUTS),
    first=_layer(INPUTS, _FIRST),
    second=_layer(_FIRST, _SECOND),
    third=_layer(_SECOND, OUTPUTS),
)
LAYERS = ("first", "second", "third")


@inlined
def run(network: Record) -> None:
    """Fill `outputs` from the present row of `first.inputs`."""
    row, first, second, third = at(network.row), network.first, network.second, network.third
    _forward(first, row, second.inputs)
    _forward(second, row, third.inputs)
    store_row(network.outputs, 0, combination(third.inputs[row], third.weights, _SECOND))


@inlined
def learn(network: Record) -> None:
    """Count the sample whose row of `third.gradients` is filled, and take a step if that ends a batch."""
    if network.skipping:
        network.skipping -= 1
        return
    network.row += 1
    if network.row == _BATCH:
        network.row = 0
        _step(network)
        network.skipping = _SKIPPED_BATCHES * _BATCH * (network.steps > network.eager_steps)


@helper
def _step(network: Record) -> None:
    network.steps += 1
    rate = network.rate * (_LAST_RATE + _SETTLING / (_SETTLING + network.steps))
    fade = max(1 / network.steps, _LEAST_FADE)
    _backward(network.third, network.second.gradients)
    _backward(network.second, network.first.gradients)
    _descend(network.first, rate, fade)
    _descend(network.second, rate, fade)
    _descend(network.third, rate, fade)


@inlined
def _forward(layer: Record, row: int, units: np.ndarray) -> None:
    sums = combination(layer.inputs[row], layer.weights, len(layer.weights))
    store_row(units, row, where_above(sums, _LEAST_UNIT, sums))
    units[row, 0] = 1


@helper
def _backward(layer: Record, earlier: np.ndarray) -> None:
    inputs, outputs = layer.weights.shape
    for output in range(outputs):
        for unit in range(inputs):
            layer.transposed[output, unit] = layer.weights[unit, output]
    for row in range(_BATCH):
        gradient = combination(layer.gradients[row], layer.transposed, outputs)
        store_row(earlier, row, where_above(load_row(layer.inputs, row), _LEAST_UNIT, gradient))


@helper
def _descend(layer: Record, rate: float, fade: float) -> None:
    for unit in range(len(layer.weights)):
        change = combination(layer.inputs[:, unit], layer.gradients, _BATCH)
        squares = load_row(layer.squares, unit)
        squares = squares + (change * change + _LEAST_SQUARE - squares) * fade
        store_row(layer.squares, unit, squares)
        store_row(layer.weights, unit, load_row(layer.weights, unit) - change * rate / sqrt(squares))
