"""The visitors in every capture. Each sees two flags, looks at a shirt, and may log in and order."""

from typing import NamedTuple

FLAGS = {"checkout": ("control", "one_page"), "menu": ("control", "compact")}


class Visitor(NamedTuple):
    device: str
    user: str | None
    """Its id from its login on, which comes after the flags and before the order."""
    is_targeted: bool
    """Otherwise it is outside both experiments."""
    colour: str
    price: float
    quantity: int

    @property
    def revenue(self):
        return self.price * self.quantity


VISITORS = [
    Visitor(f"d{k}", f"u{k}" if k % 2 else None, k % 7 != 6, ("red", "blue", "green")[k % 3], 10.5 + k, k % 4)
    for k in range(14)
]
