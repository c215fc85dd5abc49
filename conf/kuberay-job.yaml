# UNTESTED: this has never run on Kubernetes. It needs KubeRay 1.6 or later (1.5 probes pods
# with wget), a volume claim that holds crab.yaml and its data, and an image made from a checkout:
#   COPY . /srtsearch
#   RUN pip install '/srtsearch[cuda12]' 'ray[default]==2.61.0'
# ray[default] brings the Jobs server. KubeRay starts Ray itself, so Ray's usual calls to cloud
# metadata addresses are made.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: srtsearch
spec:
  # The job server sets RAY_ADDRESS. The three nodes are the head and two workers.
  entrypoint: srtsearch run /data/crab.yaml --out /data/runs --set compute.nodes=3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"                  # as in the image
    authOptions: {mode: token}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}     # the head runs the driver only
      template:
        spec:
          containers:
            - name: head
              image: YOUR_IMAGE
              env: [{name: RAY_USAGE_STATS_ENABLED, value: "0"}]
              resources: {limits: {cpu: 2, memory: 4Gi}}
              volumeMounts: [{name: data, mountPath: /data}]
          volumes: [{name: data, persistentVolumeClaim: {claimName: YOUR_CLAIM}}]
    workerGroupSpecs:
      - groupName: gpu
        replicas: 2                       # workers need no volume
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: YOUR_IMAGE
                resources: {limits: {cpu: 4, memory: 8Gi, nvidia.com/gpu: 1}}
