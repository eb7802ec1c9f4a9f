# A library of outfits, in drawn fabrics and fits, on a thousand people. Needs the `bodies` extra, and `make assets`.
out: ../runs/dataset
garments:
  casual:
    layers:
      - {mesh: ../runs/demo/assets/bottoms/*.obj, material: {one_of: [silk, cotton, denim]}, length: {between: [0.8, 1]}}
      - {mesh: ../runs/demo/assets/tops/*.obj, material: {base: knit, density: {between: [150 gsm, 300 gsm]}}}
    ease: {between: [0, 0.01]}
    source: ../runs/demo/assets/model.glb
    licence: Apache-2.0
    credit: LoBoFit samples
avatars:
  people: {population: 1000, phenotype: {weight: {between: [0.2, 0.8]}}}
poses:
  rest:
  stills: ../runs/demo/assets/poses.glb
sample: 2000
seed: 0
format: npz
body_format: npz
cycle: false
