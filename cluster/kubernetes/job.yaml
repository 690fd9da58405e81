# Three Jobs that must run one after another: init, the indexed parts, and finalize.
# Kubernetes cannot order Jobs, so do not apply this file whole: run.sh applies it step by step.
apiVersion: v1
kind: List
items:
  # Paths live here because Kubernetes rewrites $(...) and $$ in a container's own args and env.
  - apiVersion: v1
    kind: ConfigMap
    metadata:
      name: srff-settings
      labels: {app: srff, step: init}
    data:
      INPUT: '/data/input.parquet'  # CHANGE: a file, a folder, a glob or a URL
      STORE: '/data/features.zarr'  # CHANGE
      PARTS: '16'  # CHANGE: together with completions, below

  - apiVersion: batch/v1
    kind: Job
    metadata:
      name: srff-init
      labels: {app: srff, step: init}
    spec:
      backoffLimit: 1
      template:
        spec:
          restartPolicy: Never
          securityContext: &user {runAsUser: 1000, runAsGroup: 1000}  # CHANGE: may write STORE
          volumes: &volumes
            - name: data
              persistentVolumeClaim:
                claimName: srff-data  # CHANGE: a ReadWriteMany claim, seen as /data
          containers:
            - name: init
              image: &image registry.example.com/srff-dask:1  # CHANGE: built from Dockerfile
              args:
                - init
                - --n-features=1024  # CHANGE: one option a line; see srff-dask init --help
                - --
                - $(INPUT)
                - $(STORE)
              resources: &resources
                limits: {cpu: '4', memory: 8Gi}  # CHANGE: of each pod
              envFrom: &environment
                - configMapRef: {name: srff-settings}
                # For s3:// addresses: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and their like.
                - secretRef: {name: srff-credentials, optional: true}
              volumeMounts: &mounts
                - {name: data, mountPath: /data}

  - apiVersion: batch/v1
    kind: Job
    metadata:
      name: srff-work
      labels: {app: srff, step: work}
    spec:
      completionMode: Indexed
      completions: 16  # CHANGE: together with PARTS, above
      parallelism: 8  # CHANGE: the pods at any one time
      # Counted for each part, so that one outage does not use up the retries of all.
      backoffLimitPerIndex: 6
      # An evicted part resumes in a new pod, and does not count as a failure.
      podFailurePolicy:
        rules:
          - action: Ignore
            onPodConditions: [{type: DisruptionTarget, status: 'True'}]
      template:
        spec:
          restartPolicy: Never
          securityContext: *user
          volumes: *volumes
          containers:
            - name: work
              image: *image
              args: [work, '--part=$(JOB_COMPLETION_INDEX)', '--of=$(PARTS)', '--', '$(STORE)']
              resources: *resources
              envFrom: *environment
              volumeMounts: *mounts

  - apiVersion: batch/v1
    kind: Job
    metadata:
      name: srff-finalize
      labels: {app: srff, step: finalize}
    spec:
      backoffLimit: 1
      template:
        spec:
          restartPolicy: Never
          securityContext: *user
          volumes: *volumes
          containers:
            - name: finalize
              image: *image
              args: [finalize, '--', '$(STORE)']
              resources: *resources
              envFrom: *environment
              volumeMounts: *mounts
