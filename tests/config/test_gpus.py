import pytest

from config import gpus
from config.gpus import CUDA, HIP, ROCR


@pytest.fixture
def amd(tmp_path, monkeypatch):
    """A host whose driver lists one CPU and three GPUs."""
    for node, gpu_id in enumerate((0, 101, 102, 103)):
        (tmp_path / str(node)).mkdir()
        (tmp_path / str(node) / "gpu_id").write_text(f"{gpu_id}\n")
    monkeypatch.setattr(gpus, "_AMD_NODES", tmp_path)
    monkeypatch.setattr(gpus, "_count_amd", gpus._count_amd.__wrapped__)
    monkeypatch.setattr(gpus, "_count_nvidia", lambda: 0)


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, "012"),
        ({ROCR: "1,2"}, "12"),
        ({HIP: "2"}, "2"),
        ({ROCR: "1,2", HIP: "1"}, "2"),
        ({ROCR: "1,2", CUDA: "1,2"}, "12"),
        ({ROCR: ""}, ""),
    ],
)
def test_amd_gpus_are_found(amd, environment, expected):
    assert gpus.visible(environment) == tuple(expected)


def test_the_other_variables_count_within_what_rocr_leaves(amd):
    chosen = gpus.selecting(["2"], {CUDA: "0,1,2", ROCR: "0,1,2"})
    assert (chosen[ROCR], chosen[HIP], chosen[CUDA]) == ("2", "0", "0")
