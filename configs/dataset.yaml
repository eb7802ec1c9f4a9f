# One garment on a thousand people. Needs the `bodies` extra, and `make assets`.
out: ../runs/dataset
garments:
  sweater: {mesh: ../runs/demo/assets/sweater.obj, source: ../runs/demo/assets/model.glb, licence: Apache-2.0, credit: LoBoFit samples}
avatars:
  people: {population: 1000, seed: 0}
format: npz
body_format: npz
cycle: false
