import pytest

from benchmarks.families import compare


@pytest.mark.parametrize("name", ["squeezenet1_1", "shufflenet_v2_x0_5", "mobilenet_v3_small", "googlenet"])
def test_a_torchvision_model_gives_the_same_outputs_gradients_and_buffers_when_split(name):
    assert compare(name, side=64).equal
