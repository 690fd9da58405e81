# Three Jobs that must run one after another: init, the indexed parts, and finalize.
# Kubernetes cannot order Jobs, so do not apply this file whole: run.sh applies it step by step,
# and gives each run's objects names of their own. The pods pass PodSecurity's `restricted` level.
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
      INPUT: 's3://bucket/input.parquet'  # CHANGE: a file, a folder or a glob
      STORE: 's3://bucket/features.zarr'  # CHANGE
      PARTS: '16'  # CHANGE: together with completions, below

  - apiVersion: batch/v1
    kind: Job
    metadata:
      name: srff-init
      labels: {app: srff, step: init}
    spec:
      backoffLimit: 1
      ttlSecondsAfterFinished: &lifetime 259200  # CHANGE: how long a Job and its logs are kept
      template:
        spec:
          restartPolicy: Never
          serviceAccountName: &account default  # CHANGE: one that is bound to a cloud role, if any
          automountServiceAccountToken: false
          securityContext: &user
            runAsUser: 1000  # CHANGE: on a volume, a user who may write STORE
            runAsGroup: 1000  # CHANGE
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          volumes: &volumes
            - {name: scratch, emptyDir: {}}
            # For paths below /data, name a ReadWriteMany claim here, and mount it below.
            # - {name: data, persistentVolumeClaim: {claimName: srff-data}}
          containers:
            - name: init
              image: &image registry.example.com/srff-dask:1  # CHANGE: built from Dockerfile
              args:
                - init
                - --n-features=1024  # CHANGE: one option a line; see srff-dask init --help
                - --
                - $(INPUT)
                - $(STORE)
              securityContext: &confined
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
                readOnlyRootFilesystem: true
              resources: &resources
                limits: {cpu: '4', memory: 8Gi}  # CHANGE: of each pod
              envFrom: &environment
                - configMapRef: {name: srff-settings}
                # For s3:// addresses: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and their like.
                - secretRef: {name: srff-credentials, optional: true}
              volumeMounts: &mounts
                - {name: scratch, mountPath: /tmp}
                # - {name: data, mountPath: /data}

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
      ttlSecondsAfterFinished: *lifetime
      # An evicted part resumes in a new pod, and does not count as a failure.
      podFailurePolicy:
        rules:
          - action: Ignore
            onPodConditions: [{type: DisruptionTarget, status: 'True'}]
      template:
        spec:
          restartPolicy: Never
          serviceAccountName: *account
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: work
              image: *image
              args: [work, '--part=$(JOB_COMPLETION_INDEX)', '--of=$(PARTS)', '--', '$(STORE)']
              securityContext: *confined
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
      ttlSecondsAfterFinished: *lifetime
      template:
        spec:
          restartPolicy: Never
          serviceAccountName: *account
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: finalize
              image: *image
              args: [finalize, '--', '$(STORE)']
              securityContext: *confined
              resources: *resources
              envFrom: *environment
              volumeMounts: *mounts
