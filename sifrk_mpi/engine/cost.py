"""The cost model of one step: a method's computing, and its messages over a given network."""

import math
from dataclasses import dataclass

from sifrk_mpi.engine.contract import Traffic

# Of computing and sending, the shorter hides behind the longer, but for this share of it. A
# transpose travels through all of two sweeps, and halos through only a part of one.
_UNHIDDEN = {"fft": 0.25, "convolution": 0.6}


@dataclass(frozen=True)
class Machine:
    ranks_per_node: int
    latency: float = 2e-6
    """Seconds per message between nodes."""
    bandwidth: float = 25e9
    """Bytes per second that one node can send; its ranks share them."""
    copy_rate: float = 5e9
    """Bytes per second at which a rank's core passes data through messages."""


@dataclass(frozen=True)
class Cost:
    """Seconds in one step, on the fullest rank."""

    compute: float
    messages: float
    """What they add: their copies, and the wait for those that computing does not hide."""
    reductions: float

    @property
    def seconds(self) -> float:
        return self.compute + self.messages + self.reductions


def step_cost(method: str, compute: float, traffic: Traffic, ranks: int, machine: Machine) -> Cost:
    sent, count = traffic.exchanges * traffic.bytes, traffic.exchanges * traffic.messages
    busy = compute + sent / machine.copy_rate
    sending = count * machine.latency + sent * machine.ranks_per_node / machine.bandwidth
    both = max(busy, sending) + _UNHIDDEN[method] * min(busy, sending)
    nodes = math.ceil(ranks / machine.ranks_per_node)
    return Cost(compute, both - compute, 2 * machine.latency * math.log2(nodes))
