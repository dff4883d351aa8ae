version: v2
plugins:
  - local: protoc-gen-es
    out: shared/wire
    opt: target=ts
