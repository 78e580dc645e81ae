"""Tries torch in a process of its own, since a build for another processor kills whoever runs it."""

import json


def main() -> None:
    import torch

    def train_a_step(device: str) -> None:
        layers = torch.nn.Sequential(torch.nn.Conv2d(3, 8, 3), torch.nn.Flatten(), torch.nn.Linear(8 * 14 * 14, 4))
        loss = layers.to(device)(torch.randn(4, 3, 16, 16, device=device)).square().mean()
        loss.backward()
        loss.detach().cpu().numpy()  # Fails if torch was built for another NumPy.

    train_a_step("cpu")
    gpus, gpu_error = [], None
    try:
        for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
            train_a_step(f"cuda:{index}")
            gpus.append(torch.cuda.get_device_name(index))
    except RuntimeError as error:
        gpu_error = str(error).strip().partition("\n")[0]
    report = {"version": torch.__version__, "cuda": torch.version.cuda, "gpus": gpus, "gpu_error": gpu_error}
    print(f"\n{json.dumps(report)}")


if __name__ == "__main__":
    main()
