# Four shards, each a mirror of its own. Set the image, the URL and the size of the volume; to change the number of
# shards, change completions, parallelism and SHARDS before the first run.
# The volume holds each shard's LMDB state, so it must not be NFS. For every night, make this a CronJob's jobTemplate.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: rsmirror-shards
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
---
apiVersion: batch/v1
kind: Job
metadata:
  name: rsmirror-shards
spec:
  completionMode: Indexed
  completions: 4
  parallelism: 4
  # A shard that fails does not stop the others.
  backoffLimitPerIndex: 1
  template:
    spec:
      restartPolicy: Never
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        # Otherwise every file of the mirror is visited at each start.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: rsmirror-shards
      containers:
        - name: rsmirror
          image: rsmirror:latest
          command:
            - sh
            - -c
            - |
              shard=$((JOB_COMPLETION_INDEX + 1))
              export RSMIRROR_SHARD="$shard/$SHARDS"
              exec rsmirror nightly "$SOURCE" "/data/shard-$shard" --reports "/data/reports/shard-$shard"
          env:
            - name: SOURCE
              value: https://example.org/
            - name: SHARDS
              value: "4"
            - name: RSMIRROR_REPAIR
              value: "1"
          resources:
            requests:
              cpu: "1"
              memory: 512Mi
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /data
