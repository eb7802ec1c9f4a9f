# A cached garment on other bodies, frame by frame and then as a whole. Needs `make assets`.
out: ../runs/sequence
garments:
  skirt: {mesh: ../runs/demo/assets/skirt.obj, cache: ../runs/demo/assets/skirt_walk.pc2, source: ../runs/demo/assets/model.glb, clip: walk}
avatars:
  tall: ../runs/demo/assets/tall.glb
  child: ../runs/demo/assets/child.glb
sequence_formats: [pc2, npz]
cycle: false
