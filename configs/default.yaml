# MVTec AD with PatchCore's default backbone. The first run downloads its weights, and the data if `root` lacks it.
model:
  class_path: tt_patchcore.TTPatchcore
  init_args:
    backbone: wide_resnet50_2
    layers: [layer2, layer3]
    coreset_sampling_ratio: 0.01
    seed: 0
data:
  class_path: anomalib.data.MVTecAD
  init_args:
    root: datasets/MVTecAD
    category: bottle
    train_batch_size: 32
    eval_batch_size: 32
    num_workers: 4
