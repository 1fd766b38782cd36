"""The public copies x̂ and the messages that update them: in one process, or between many."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_admm.decentralized import wire
from lightning_admm.decentralized.compressors import FIRMEST, Compressor
from lightning_admm.decentralized.failures import talking_to
from lightning_admm.decentralized.graphs import Topology


class Exchange(ABC):
    """All that a method knows of other nodes. Its tensors have one row for each node of this process.

    Attributes:
        nodes: The nodes of this process.
        public: Their x̂, and then that of their neighbours in other processes.
        bytes_sent: The length of all their messages so far, counted once for each receiver.
    """

    nodes: Sequence[int]

    def __init__(self, topology: Topology, compressor: Compressor | None, start: Tensor, rows: int) -> None:
        self.topology, self.compressor = topology, compressor
        self.public = start.repeat(rows, 1)
        self.speed = compressor.speed(len(start)) if compressor else 1.0
        self.firmness = compressor.firmness(len(start)) if compressor else FIRMEST
        self.iteration = self.bytes_sent = 0

    def publish(self, x: Tensor) -> None:
        """Send Q(x − x̂), which every holder adds to x̂. With no compressor, send x itself."""
        size, dtype = x.shape[1], x.dtype
        if self.compressor is None:
            self.public = wire.unpack_numbers(self._deliver(wire.pack_numbers(x)), dtype)
        else:
            messages = self.compressor.encode(x - self.public[: len(x)], self.iteration)
            self.public += self.compressor.decode(self._deliver(messages), size, dtype, self.iteration)
        self.iteration += 1

    @abstractmethod
    def gaps(self) -> Tensor:
        """Σⱼ (x̂ᵢ − x̂ⱼ) over the neighbours j.

        Subtracting comes before adding up. Otherwise rounding errors of the size of x would pile
        up in Σμ, and push all nodes one way for ever.
        """

    @abstractmethod
    def _deliver(self, messages: Tensor) -> Tensor:
        """Send the nodes' messages, and give one message for each row of `public`."""


class SimulatedExchange(Exchange):
    """All nodes in one process. Messages are packed and unpacked as between processes."""

    def __init__(self, topology: Topology, compressor: Compressor | None, start: Tensor) -> None:
        super().__init__(topology, compressor, start, topology.nodes)
        self.nodes = range(topology.nodes)
        self._links = sum(topology.degrees)
        laplacian = torch.from_numpy(topology.laplacian).to(start)
        self._laplacian = laplacian.to_sparse() if 32 * self._links < topology.nodes**2 else laplacian

    def gaps(self) -> Tensor:
        return self._laplacian @ (self.public - self.public[0])

    def _deliver(self, messages: Tensor) -> Tensor:
        self.bytes_sent += messages.shape[1] * self._links
        return messages


class DistributedExchange(Exchange):
    """One node for each rank of `torch.distributed`, which sends to its neighbours alone."""

    def __init__(self, topology: Topology, compressor: Compressor | None, start: Tensor) -> None:
        self.nodes = [dist.get_rank()]
        self.neighbours = topology.neighbours[dist.get_rank()]
        super().__init__(topology, compressor, start, 1 + len(self.neighbours))

    def gaps(self) -> Tensor:
        return (self.public[:1] - self.public[1:]).sum(0, keepdim=True)

    def _deliver(self, messages: Tensor) -> Tensor:
        # Gloo sends only from host memory.
        rows = (messages.cpu() if dist.get_backend() == "gloo" else messages).repeat(len(self.public), 1)
        transfers = []
        for inbox, peer in zip(rows[1:], self.neighbours, strict=True):
            transfers += [dist.P2POp(dist.irecv, inbox, peer), dist.P2POp(dist.isend, rows[0], peer)]
            self.bytes_sent += rows[0].nbytes
        with talking_to(self.neighbours):
            for request in dist.batch_isend_irecv(transfers) if transfers else []:
                request.wait()
        return rows.to(messages.device)
