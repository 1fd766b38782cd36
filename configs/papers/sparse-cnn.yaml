# Barratt and Sharma, section 7: SGD-ADMM(50). The paper gives no ρ for it.
extends: [papers/sparse-cnn-dense, _2148-nonzeros.yaml]
admm:
  init_args:
    rho: 0.1
    every_n_steps: 50
    order: projection-first
trainer:
  callbacks+:
    - class_path: lightning_admm.Plots
