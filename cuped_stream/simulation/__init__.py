"""The demo's experiment: one arm wins and one does harm."""

from cuped_stream.simulation.shop import Shop, demo_config

__all__ = ["Shop", "demo_config"]
