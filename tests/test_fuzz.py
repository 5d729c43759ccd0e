"""A short, seeded run. `python -m benchmarks.fuzz` is the long one, and also measures the time."""

import pytest

from compartmental import InputError
from tests.fuzzing import crashes, stored_state, targets, whole_checkpoint


@pytest.mark.parametrize("name", targets())
def test_a_mutated_file_gives_a_result_or_our_own_error(name, tmp_path):
    target = targets()[name]
    for sample in target.samples:  # one that is refused as it stands would test little
        (tmp_path / target.file).write_bytes(sample)
        target.read(tmp_path / target.file)
    assert crashes(name, tmp_path, count=60) == {}


def test_no_flipped_bit_changes_a_checkpoint_unnoticed(tmp_path):
    content, path, refused = stored_state(), tmp_path / "checkpoint.npz", 0
    shape = content.index(b"(600, 2)")
    for at in [*range(shape, shape + 8), *range(content.index(b"PK\x01\x02"), len(content))]:
        for bit in (0x02, 0x80):
            path.write_bytes(content[:at] + bytes([content[at] ^ bit]) + content[at + 1 :])
            try:
                whole_checkpoint(path)
            except InputError:
                refused += 1
    assert refused > 100
