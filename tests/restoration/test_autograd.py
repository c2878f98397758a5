"""The stages run in inference mode, and nothing that they cache on a model may spoil that model's gradients."""

import pytest
import torch

import dyntex


@pytest.mark.parametrize("name", ["natural", "pkf"])
def test_a_frame_can_be_edited_and_the_model_still_gives_gradients(name, model_file, observed):
    model = dyntex.TextureModel.load(model_file)
    restorer = dyntex.Restorer(model, name)
    for observation in (observed[0], observed[1], None, observed[3]):
        assert not restorer.step(observation).is_inference()

    latents = torch.zeros(model.factors, requires_grad=True)
    model.encode(model.decode(latents)).sum().backward()
    y = model.observe(model.mean[None], noise=0).requires_grad_()
    dyntex.KalmanFilter(model.system(2)).log_likelihood(y + 1).backward()
    assert latents.grad.abs().sum() > 0 and y.grad.abs().sum() > 0
