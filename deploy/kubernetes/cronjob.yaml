# One mirror, synchronized and audited each night. Set the image and the size of the volume, and give it its settings:
#
#   kubectl create configmap rsmirror --from-file=rsmirror.toml
#   kubectl create secret generic rsmirror --from-file=secrets/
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
            - name: config
              configMap:
                name: rsmirror
            - name: secrets
              secret:
                secretName: rsmirror
                optional: true
          containers:
            - name: rsmirror
              image: rsmirror:latest
              args: [nightly, /data/mirror, --reports, /data/reports, --config, /etc/rsmirror/rsmirror.toml]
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
                - name: config
                  mountPath: /etc/rsmirror/rsmirror.toml
                  subPath: rsmirror.toml
                  readOnly: true
                - name: secrets
                  mountPath: /etc/rsmirror/secrets
                  readOnly: true
