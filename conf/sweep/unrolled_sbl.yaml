# Tunes unrolled_sbl on validation frames: wandb sweep conf/sweep/unrolled_sbl.yaml
program: otfs-train
method: bayes
run_cap: 30
metric:
  name: nmse_db/unrolled_sbl
  goal: minimize
parameters:
  training.learning_rate: {distribution: log_uniform_values, min: 1.0e-3, max: 2.0e-2}
  model.steps: {values: [2, 3, 4, 6]}
  model.width: {values: [12, 24, 32]}
command:
  - ${program}
  - +exp=zak_hybrid
  - split=validation
  - estimators=[]
  - detectors=[]
  - unseen=false
  - ${args_no_hyphens}
