# The paper's ANN experiment: ttpc ann eval --config configs/deep10m.yaml
# Its training needs a GPU. On a CPU, add: --solver als --device cpu
base: datasets/deep/base.10M.fbin
queries: datasets/deep/query.public.10K.fbin
# The ground truth is computed. To skip that, give big-ann's `deep-10M`; `groundtruth.public.10K.ibin` is the billion's.
rows: 10000000
output: results/deep10m
shape: [64, 64, 256]
ranks: [32, 64, 96]
solver: paper
baseline_size: 1024
device: cuda
