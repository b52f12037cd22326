# The paper's MVTec AD table: tt-patchcore benchmark --config configs/paper_mvtec.yaml
# It needs all 15 categories, wide_resnet50_2's weights and a GPU.
root: datasets/MVTecAD
output: results/paper_mvtec
categories: [bottle, cable, capsule, carpet, grid, hazelnut, leather, metal_nut, pill, screw, tile, toothbrush, transistor, wood, zipper]
backbone: wide_resnet50_2
layers: [layer2, layer3]
banks: [tt-paper, coreset, tt]
paper_options: { preset: mvtec }
ratios: [0.01, 0.001]
seeds: 16
show_paper: true
