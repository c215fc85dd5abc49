# UNTESTED: this has never run on Kubernetes. It needs the KubeRay operator, an image with
# srtsearch[cuda12] installed, and a volume claim that holds crab.yaml and its data.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: srtsearch
spec:
  entrypoint: srtsearch run /data/crab.yaml --out /data/runs --set compute.address=auto
  shutdownAfterJobFinishes: true
  rayClusterSpec:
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
