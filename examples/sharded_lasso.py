"""One lasso from processes that each hold only their own rows. It also runs as a single process.

torchrun --nproc-per-node 3 --master-addr 127.0.0.1 examples/sharded_lasso.py
"""

import os

import torch.distributed as dist
from sklearn.datasets import load_diabetes

from lightning_admm.solvers import Lasso

rank, processes = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
X, y = (part[rank::processes] for part in load_diabetes(return_X_y=True))  # Read your own rows here.

if processes > 1:
    dist.init_process_group("gloo")
model = Lasso(0.1, distributed=processes > 1).fit(X, y)
print(f"Process {rank} holds {len(X)} rows and finds {model.coef_.round(3).tolist()}")
if processes > 1:
    dist.destroy_process_group()
