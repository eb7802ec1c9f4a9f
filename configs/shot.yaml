# A character's own clip, dressed as it was animated: one garment is simulated, and one has a cache. Needs `make assets`.
out: ../runs/shot
garments:
  sweater: {mesh: ../runs/demo/assets/sweater.obj, source: ../runs/demo/assets/model.glb}
  skirt: {mesh: ../runs/demo/assets/skirt.obj, cache: ../runs/demo/assets/skirt_walk.pc2, source: ../runs/demo/assets/model.glb, clip: walk}
avatars:
  hero: {mesh: ../runs/demo/assets/model.glb, clip: walk}   # or {mesh: body.obj, cache: body.pc2, fps: 24}, or {cache: body.abc}
sequence_formats: [pc2, glb]
cycle: false
