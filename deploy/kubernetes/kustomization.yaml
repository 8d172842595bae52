# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
# The map's name carries a hash of the config, so a change to it restarts the workers one by one.
configMapGenerator:
  - name: cuped-stream
    files:
      - config.toml
images:
  - name: cuped-stream
    newName: cuped-stream # where you pushed the image
    newTag: 0.1.0
