# The choice for speed: a small CNN at twice PatchCore's resolution, and a bank of four-bit numbers.
model:
  class_path: tt_patchcore.TTPatchcore
  init_args:
    backbone: tf_efficientnet_lite0
    layers: [blocks.2, blocks.4]
    image_size: 512
    bank_bytes: 1000000
    bank_dtype: int4
    precision: bfloat16 # float32 is used where the processor lacks it
    seed: 0
data:
  class_path: anomalib.data.MVTecAD
  init_args:
    root: datasets/MVTecAD
    category: screw
    train_batch_size: 4
    eval_batch_size: 4
    num_workers: 0
