# One page for all shards. Run it when the Job in shards.yaml has ended, however it ended.
apiVersion: batch/v1
kind: Job
metadata:
  name: rsmirror-shards-report
spec:
  backoffLimit: 0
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
            - exec rsmirror report /data/reports/shard-*/nightly.json --report /data/reports/nightly.html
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
