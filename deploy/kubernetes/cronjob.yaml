# One mirror, synchronized and audited each night. Set the image, the URL and the size of the volume.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: rsmirror
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 100Gi
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: rsmirror
spec:
  schedule: "17 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # Requests are retried within a run, and what is left is taken up the next night.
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
                claimName: rsmirror
          containers:
            - name: rsmirror
              image: rsmirror:latest
              command: [rsmirror-nightly, "https://example.org/", /data/mirror, /data/reports]
              env:
                - name: RSMIRROR_REPAIR
                  value: "1"
                - name: RSMIRROR_BUDGET
                  value: 2h
                - name: RSMIRROR_TOKEN
                  valueFrom:
                    secretKeyRef:
                      name: rsmirror
                      key: token
                      optional: true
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
