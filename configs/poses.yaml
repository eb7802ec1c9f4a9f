# A still garment, carried into some poses of a motion. Needs `make assets`.
out: ../runs/poses
garments:
  sweater: {mesh: ../runs/demo/assets/sweater.obj, source: ../runs/demo/assets/model.glb}
avatars:
  tall: ../runs/demo/assets/tall.glb
poses:
  rest:
  walk: {motion: ../runs/demo/assets/model.glb, clip: walk, frames: "0:8:2"}
limits: {reject_flagged_poses: true}
