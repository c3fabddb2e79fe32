"""Damaged checkpoints and payloads of users' models, with the means and settings of tests/test_damage.py."""

from pathlib import Path

import pytest
import torch

import ratelab
from ratelab.codec import container
from ratelab.learned.foreign.checkpoints import read_checkpoint
from support import damage
from support.paths import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore")


def test_checkpoints(checkpoint):
    path = Path(checkpoint(8))
    files = [path.read_bytes()]
    torch.save(
        {"state_dict": read_checkpoint(str(path))[0].state}, path, _use_new_zipfile_serialization=False
    )
    files.append(path.read_bytes())

    def read(data):
        path.write_bytes(data)
        assert all(map(torch.is_tensor, read_checkpoint(str(path))[0].state.values()))
        return torch.zeros(1)

    damage.check(files, read, header=1500, cases=damage.CASES // 4)


def test_payloads_with_a_forged_checksum(net):
    codec = ratelab.get_codec(f"{net}:model={FIXTURES / 'wrapped-v1.safetensors'}")
    header, payload = container.unpack((FIXTURES / "wrapped-v1.rlb").read_bytes())
    damage.check([payload], lambda data: codec.decode(container.pack(header, data)), header=20)


def test_payloads_with_a_level_and_their_strings_alone(net):
    codec = ratelab.get_codec(f"{net.replace(':Net', ':Sliced')}:model={FIXTURES / 'wrapped-v2.safetensors'}")
    header, payload = container.unpack((FIXTURES / "wrapped-v2.rlb").read_bytes())

    def decode(data):
        return codec.decode(container.pack(header, data))

    damage.check([payload], decode, header=20, cases=damage.CASES // 4)


def test_earlier_payloads_of_compressais_architectures():
    pytest.importorskip("compressai")
    codec = ratelab.get_codec(FIXTURES / "compressai-v1.safetensors")
    files = [container.unpack((FIXTURES / f"compressai-v{n}.rlb").read_bytes()) for n in (1, 2)]
    for header, payload in files:

        def decode(data, header=header):
            return codec.decode(container.pack(header, data))

        damage.check([payload], decode, header=10, cases=damage.CASES // 20)
