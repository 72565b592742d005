# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [worker.yaml, refit.yaml]

# Set newName to where you pushed the image.
images:
  - {name: streamfilter, newName: streamfilter, newTag: 0.1.0}

# Any option can be set here. Passwords go in a Secret named streamfilter.
configMapGenerator:
  - name: streamfilter
    literals:
      - STREAMFILTER_BOOTSTRAP_SERVER=kafka:9092
      - STREAMFILTER_APP=demo
