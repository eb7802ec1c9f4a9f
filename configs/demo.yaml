# `lobofit demo` makes these assets and runs this. The other examples use the same assets.
out: ../runs/demo/out
garments:
  outfit:
    layers:
      - {mesh: ../runs/demo/assets/skirt.obj, material: silk}
      - {mesh: ../runs/demo/assets/sweater.obj, material: knit}
    source: ../runs/demo/assets/model.glb
    subdivide: 0.007  # fine enough to wrinkle
  library:  # every bottom with every top, each in a fabric that is drawn for it
    layers:
      - {mesh: ../runs/demo/assets/bottoms/*.obj, material: {one_of: [silk, cotton, denim]}}
      - {mesh: ../runs/demo/assets/tops/*.obj, material: {one_of: [knit, cotton]}}
    source: ../runs/demo/assets/model.glb
    avatars: [tall]
    wrinkles: false
  walking-skirt:
    mesh: ../runs/demo/assets/skirt.obj
    cache: ../runs/demo/assets/skirt_walk.pc2
    source: ../runs/demo/assets/model.glb
    clip: walk
    avatars: [round]
avatars:
  tall: ../runs/demo/assets/tall.glb
  round: ../runs/demo/assets/round.glb
  child: ../runs/demo/assets/child.glb
poses:
  rest:
  stills: ../runs/demo/assets/poses.glb
