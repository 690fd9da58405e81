# Every night, brings a partitioned store up to date with a folder: new files are added, and
# changed ones replace their partitions. Start it with `kubectl apply --filename=cronjob.yaml`.
# For a second store, copy this file and replace srff-nightly throughout.
apiVersion: v1
kind: List
items:
  # Paths live here because Kubernetes rewrites $(...) and $$ in a container's own args and env.
  - apiVersion: v1
    kind: ConfigMap
    metadata:
      name: srff-nightly
      labels: {app: srff}
    data:
      INPUT: 's3://bucket/days/'  # CHANGE: a folder or a glob
      STORE: 's3://bucket/features.zarr'  # CHANGE

  - apiVersion: batch/v1
    kind: CronJob
    metadata:
      name: srff-nightly
      labels: {app: srff}
    spec:
      schedule: '30 2 * * *'  # CHANGE
      timeZone: Etc/UTC  # CHANGE
      concurrencyPolicy: Forbid
      # A night that was missed is made up for within six hours, or else by the next.
      startingDeadlineSeconds: 21600
      jobTemplate:
        spec:
          # Each retry resumes. A run that is stuck ends before the next night's is due.
          backoffLimit: 3
          activeDeadlineSeconds: 82800
          # An evicted pod does not count as a failure, and has gone before its successor starts.
          podFailurePolicy:
            rules:
              - action: Ignore
                onPodConditions: [{type: DisruptionTarget, status: 'True'}]
          template:
            spec:
              restartPolicy: Never
              serviceAccountName: default  # CHANGE: one that is bound to a cloud role, if any
              automountServiceAccountToken: false
              securityContext:
                runAsUser: 1000  # CHANGE: on a volume, a user who may write STORE
                runAsGroup: 1000  # CHANGE
                runAsNonRoot: true
                seccompProfile: {type: RuntimeDefault}
              volumes:
                - {name: scratch, emptyDir: {}}
                # For paths below /data, name a claim here, and mount it below.
                # - {name: data, persistentVolumeClaim: {claimName: srff-data}}
              containers:
                - name: featurize
                  image: registry.example.com/srff-dask:1  # CHANGE: built from Dockerfile
                  args:
                    - featurize
                    - --partitioned
                    - --n-features=1024  # CHANGE: one option a line, such as --removed=drop
                    - --
                    - $(INPUT)
                    - $(STORE)
                  securityContext:
                    allowPrivilegeEscalation: false
                    capabilities: {drop: [ALL]}
                    readOnlyRootFilesystem: true
                  resources:
                    limits: {cpu: '4', memory: 8Gi}  # CHANGE
                  envFrom:
                    - configMapRef: {name: srff-nightly}
                    # For s3:// addresses: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and their like.
                    - secretRef: {name: srff-credentials, optional: true}
                  volumeMounts:
                    - {name: scratch, mountPath: /tmp}
                    # - {name: data, mountPath: /data}
