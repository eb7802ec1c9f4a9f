"""Train a small network to correct skinned cloth from the pose, and test it on frames that it did not see.

lobofit demo
lobofit export runs/demo/out runs/demo/dataset
python examples/train_pose_to_cloth.py runs/demo/dataset --garment walking-skirt --avatar round --pose walk
"""

import argparse

import torch
from torch import Tensor, nn

from pipeline.datasets.torch import RefitDataset, collate_fn

HELD_OUT = 4  # one frame in so many is kept for the test


def skin(points: Tensor, batch: dict) -> Tensor:
    """Linear blend skinning of (B, V, 3) points at rest."""
    weights, rotations = batch["weights"], batch["joint_rotations"]
    shifts = batch["joints"] - torch.einsum("bjxy,bjy->bjx", rotations, batch["rest_joints"])
    return torch.einsum("bvxy,bvy->bvx", torch.einsum("bvj,bjxy->bvxy", weights, rotations), points) + weights @ shifts


class PoseToCloth(nn.Module):
    """From each joint's turn against its parent's, to an offset for each vertex at rest."""

    def __init__(self, joints: int, vertices: int, hidden: int = 32) -> None:
        super().__init__()
        self.encode, self.decode = nn.Linear(9 * joints, hidden), nn.Linear(hidden, 3 * vertices)
        nn.init.zeros_(self.decode.weight)  # so that it starts as plain skinning
        nn.init.zeros_(self.decode.bias)

    def forward(self, batch: dict) -> Tensor:
        rotations, parents = batch["joint_rotations"], batch["joint_parents"][0]
        local = (rotations[:, parents].mT @ rotations - torch.eye(3)) * (parents >= 0)[:, None, None]
        centimetres = self.decode(self.encode(local.flatten(1)).tanh()).unflatten(1, (-1, 3))
        return skin(batch["rest_positions"] + 0.01 * centimetres / batch["metres_per_unit"][:, None, None], batch)


def error_mm(predicted: Tensor, batch: dict) -> Tensor:
    """The mean distance of the vertices from where the dataset has them."""
    return 1000 * ((predicted - batch["positions"]).norm(dim=-1) * batch["metres_per_unit"][:, None]).mean()


def train(path: str, garment: str, avatar: str, pose: str, steps: int = 200) -> tuple[float, float]:
    """The errors of plain skinning and of the network on the held-out frames, in millimetres."""
    dataset = RefitDataset(path, outfits=True, where=[f"garment={garment}", f"avatar={avatar}", f"pose={pose}"])
    if len(dataset) < HELD_OUT:
        raise SystemExit(f"{path} has {len(dataset)} frames of {garment} on {avatar} in {pose}: too few to train on.")
    frames = range(len(dataset))
    held_out = frames[HELD_OUT // 2 :: HELD_OUT]
    seen = collate_fn([dataset[k] for k in frames if k not in held_out])
    unseen = collate_fn([dataset[k] for k in held_out])

    torch.manual_seed(0)
    network = PoseToCloth(seen["joints"].shape[1], seen["positions"].shape[1])
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        error_mm(network(seen), seen).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        return float(error_mm(skin(unseen["rest_positions"], unseen), unseen)), float(error_mm(network(unseen), unseen))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train a pose-to-cloth network on one garment, avatar and motion.")
    parser.add_argument("path", help="an export, or a run")
    for name, default in [("garment", "walking-skirt"), ("avatar", "round"), ("pose", "walk")]:
        parser.add_argument(f"--{name}", default=default)
    skinned, learned = train(**vars(parser.parse_args()))
    print(f"Mean error on unseen frames: {skinned:.1f} mm by plain skinning, {learned:.1f} mm with the network")
