# For a cluster with GPU and CPU nodes, and no shared disk. Put in your own bucket.
out: s3://my-bucket/runs/spring
garments:
  spring: {mesh: "s3://my-bucket/garments/*.obj", source: s3://my-bucket/model.glb}
avatars:
  crowd: "s3://my-bucket/bodies/*.glb"
cluster: {address: auto, autoscale: true}
resources: {cpus: 1, memory_gb: 2, gpus: 1}
workers: 750 # CPU tasks at once: 15 to feed each of the 50 GPUs that deploy/rayjob.yaml allows
format: npz
body_format: npz
