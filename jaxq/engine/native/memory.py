"""Reads and writes of whole registers, when each lane may have an address of its own."""

from __future__ import annotations

from typing import NamedTuple

from jaxq.engine.native.assembly import Assembly, Register, literal
from jaxq.engine.native.machine import Machine

_PERMUTED = 8  # a shared table of up to this many registers is read by permutes
_SELECTED = 16  # a run's own table of up to this many entries is read whole, and one is kept


class Address(NamedTuple):
    """Run r of turn t is at start + (indices[t, r] + steps[t])·width, plus r if width > 1.

    `indices` has a lane for each turn and run, for each run, or one for all. The sum in brackets
    lies within `reach`.
    """

    start: Register
    width: int
    indices: Register
    steps: list[int]
    runs: int
    reach: range

    @property
    def span(self) -> int:
        return len(self.steps)

    @property
    def is_contiguous(self) -> bool:
        first = self.steps[0]
        return self.indices.lanes == 1 and self.steps == list(range(first, first + self.span))


class Memory:
    def __init__(self, code: Assembly, machine: Machine) -> None:
        self.code, self.machine = code, machine

    def load(self, address: Address, is_flag: bool) -> Register:
        code, lanes = self.code, address.span * address.runs
        if address.is_contiguous:
            x = code.load(self._pointer(address, 0), lanes)
        elif self._can_permute(address):
            x = self._permuted(address)
        elif address.width > 1 and address.span == 1 and len(address.reach) <= _SELECTED:
            rows = [code.load(code.offset(address.start, i * lanes), lanes) for i in address.reach]
            x = self._chosen(rows, self._places(address), 0)
        else:
            x = code.vector([code.load(self._pointer(address, lane)) for lane in range(lanes)])
        return code.binary("icmp slt", x, 0) if is_flag else x

    def store(self, address: Address, x: Register) -> None:
        x = self.code.cast("sext", x, "i32") if x.element == "i1" else x
        if address.is_contiguous:
            self.code.store(self._pointer(address, 0), x)
        else:
            for lane in range(x.lanes):
                self.code.store(self._pointer(address, lane), self.code.lane(x, lane))

    def _pointer(self, address: Address, lane: int) -> Register:
        code, (start, width, indices, steps, runs, _) = self.code, address
        if indices.lanes > 1 and width > 1:
            index = code.lane(code.binary("mul", indices, width), lane % indices.lanes)
            index = code.cast("zext", index, "i64")
        else:
            index = code.cast("zext", code.lane(indices, lane % indices.lanes), "i64")
            index = code.binary("mul", index, width) if width > 1 else index
        return code.offset(code.offset(start, index), steps[lane // runs] * width + lane % width)

    def _places(self, address: Address) -> Register:
        """Each lane's index, counted from the start of its reach."""
        lanes = range(address.span * address.runs)
        indices = self.code.shuffle(address.indices, [n % address.indices.lanes for n in lanes])
        steps = [address.steps[n // address.runs] - address.reach.start for n in lanes]
        return self.code.binary("add", indices, literal(steps))

    def _chosen(self, options: list[Register], places: Register, bit: int) -> Register:
        """In each lane, the option numbered by the bits of its place from `bit` up."""
        if len(options) == 1:
            return options[0]
        odd = self.code.binary("icmp slt", self.code.binary("shl", places, 31 - bit), 0)
        pairs = zip(options[::2], options[1::2], strict=False)
        fewer = [self.code.select(odd, b, a) for a, b in pairs] + options[len(options) & ~1 :]
        return self._chosen(fewer, places, bit + 1)

    def _can_permute(self, address: Address) -> bool:
        lanes = self.machine.lanes
        return (
            self.machine.permute is not None
            and address.width == 1
            and address.start.element in ("i32*", "float*")
            and address.span * address.runs >= 4
            and len(address.reach) <= _PERMUTED * lanes
        )

    def _permuted(self, address: Address) -> Register:
        """The last register of the table may run past it, into the padding of its arena."""
        code, size, places = self.code, self.machine.lanes, self._places(address)
        assert self.machine.permute is not None
        table = [code.load(code.offset(address.start, i), size) for i in address.reach[::size]]
        table, parts = [code.cast("bitcast", row, "float") for row in table], []
        for first in range(0, places.lanes, size):
            some = code.shuffle(places, [(first + n) % places.lanes for n in range(size)])
            options = [code.call(self.machine.permute, row, row, some) for row in table]
            parts.append(self._chosen(options, some, size.bit_length() - 1))
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [code.shuffle(a, range(2 * a.lanes), b) for a, b in pairs]
        whole = code.shuffle(parts[0], range(places.lanes))
        return code.cast("bitcast", whole, address.start.element[:-1])
