# `tt-patchcore train --preset fast`, for anomalib's commands.
model:
  class_path: tt_patchcore.TTPatchcore
  init_args:
    backbone: facebook/dinov2-small
    extra_views: [resnet18]
    view_sizes: [224, 256]
    bank_bytes: 960000
    bank_dtype: int4
    precision: bfloat16 # float32 is used where the processor lacks it
    tolerate: [light, jpeg, focus, tilt]
    seed: 0
data:
  class_path: anomalib.data.MVTecAD
  init_args:
    root: datasets/MVTecAD
    category: bottle
    train_batch_size: 4
    eval_batch_size: 4
    num_workers: 0
