# Four workers on a ring, who send their neighbours a tenth of each change. Downloads nothing.
seed_everything: 0
model:
  class_path: lightning_admm.zoo.Classifier
  init_args:
    network: digits-mlp
    lr: 0.003
data:
  class_path: lightning_admm.zoo.Digits
  init_args:
    batch_size: 16
trainer:
  accelerator: cpu
  devices: 4
  max_epochs: 10
  log_every_n_steps: 6
  strategy:
    class_path: lightning_admm.decentralized.DecentralizedStrategy
    init_args:
      graph: ring
      compressor:
        class_path: lightning_admm.decentralized.TopK
        init_args:
          density: 0.1
