# A small fixed set to run every night: `make nightly`. Put your own hard cases here.
out: ../runs/nightly/tonight
garments:
  sweater: {mesh: ../runs/demo/assets/sweater.obj, source: ../runs/demo/assets/model.glb}
  skirt: {mesh: ../runs/demo/assets/skirt.obj, source: ../runs/demo/assets/model.glb}
avatars:
  tall: ../runs/demo/assets/tall.glb
  round: ../runs/demo/assets/round.glb
  child: ../runs/demo/assets/child.glb
workers: 2 # timings compare best when this does not change
