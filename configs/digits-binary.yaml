# Every layer binary, on the digits that come with scikit-learn. Nothing is downloaded.
seed_everything: 0
model:
  class_path: lightning_admm.zoo.Classifier
  init_args:
    network: digits-mlp
    lr: 0.003
data:
  class_path: lightning_admm.zoo.Digits
pretraining:
  class_path: lightning_admm.Pretraining
  init_args:
    epochs: 10
    restart_optimizer: true
admm:
  class_path: lightning_admm.ADMM
  init_args:
    constraints:
      class_path: lightning_admm.Binary
trainer:
  max_epochs: 30
  log_every_n_steps: 10
