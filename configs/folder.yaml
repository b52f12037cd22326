# Your own folder of good parts. A fifth of the images is held out to set the threshold.
model:
  class_path: tt_patchcore.TTPatchcore
  init_args:
    backbone: tf_efficientnet_lite0 # for accuracy, take the model section of recommended.yaml
    layers: [blocks.2, blocks.4]
    coreset_sampling_ratio: 0.01
    seed: 0
    false_alarm_rate: 0.05 # needs 19 held-out images; 0.01 needs 99
data:
  class_path: anomalib.data.Folder
  init_args:
    name: parts
    root: datasets/parts
    normal_dir: good
    test_split_mode: none
    val_split_mode: from_train
    val_split_ratio: 0.2
    seed: 0
    train_batch_size: 8
    eval_batch_size: 8
    num_workers: 0
