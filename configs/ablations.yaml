# The paper's ablations, on the demo's assets: `make ablations`.
out: ../runs/ablations
solver: paper
# An eighth of the published steps, so that it ends in minutes. The sweater's hem counts as stitched to the skirt.
paper: {coarse_steps: 750, fine_steps: 500, refresh: 250, stitch: 0.02}
cycle: false
garments:
  published: &sweater {mesh: ../runs/demo/assets/sweater.obj, source: ../runs/demo/assets/model.glb}
  no-separation: {<<: *sweater, settings: {paper: {separation: 0, last_margin: 0}}}
  no-tightness: {<<: *sweater, settings: {paper: {tightness: 0}}}
  no-laplacian: {<<: *sweater, settings: {paper: {laplacian: 0}}}
  no-bending: {<<: *sweater, settings: {paper: {bending: 0}}}
  no-curvature: {<<: *sweater, settings: {paper: {curvature: 0}}}
  no-attachment: {<<: *sweater, settings: {paper: {attachment: 0}}}
  no-weight-penalty: {<<: *sweater, settings: {paper: {weight_change: 0}}}
  raw-laplacian: {<<: *sweater, settings: {paper: {normalise_laplacian: false}}}
  global-offsets: {<<: *sweater, settings: {paper: {bone_local: false}}}
  nearest-contacts: {<<: *sweater, settings: {paper: {bone_rays: false}}}
  no-coarse-stage: {<<: *sweater, settings: {paper: {coarse_steps: 0}}}
  layers: &layers
    layers: [../runs/demo/assets/skirt.obj, {mesh: ../runs/demo/assets/sweater.obj, fit: none}]
    source: ../runs/demo/assets/model.glb
  layers-no-connection: {<<: *layers, settings: {paper: {connection: 0}}}
avatars:
  tall: ../runs/demo/assets/tall.glb
