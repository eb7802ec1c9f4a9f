# An example for KubeRay 1.6 or later, which has not been run. It expects the image from the Dockerfile
# beside it, and a secret named `s3` that holds AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_REGION.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: lobofit
spec:
  entrypoint: lobofit run /app/configs/cluster.yaml allow_failed_rows=true
  shutdownAfterJobFinishes: true
  backoffLimit: 3 # for a driver that is lost or stops early; a new attempt resumes
  rayClusterSpec:
    rayVersion: "2.61.0" # as in constraints.txt
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          containers:
            - name: head
              image: lobofit
              envFrom: [{secretRef: {name: s3}}]
              resources: {limits: {cpu: "2", memory: 8Gi}}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 1
        minReplicas: 0
        maxReplicas: 50
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: lobofit
                envFrom: [{secretRef: {name: s3}}]
                # A core for the GPU's worker and 15 to feed it, each with cluster.yaml's 2 GB. Ray keeps 30% for objects.
                resources: {limits: {cpu: "16", memory: 64Gi, nvidia.com/gpu: "1"}}
